-- No filter can ask whether a cluster is healthy, so this copies it from the admin interface several times a second.
-- The ends of tunnels come the same way.
local health = {}

local FACTS = { [":method"] = "GET", [":authority"] = "admin", [":path"] = "/stats?usedonly&filter=^cluster|^tunnels" }

-- A server is well until a check has failed, so that a new one needs no wait for its first.
local function update(server, facts)
  local function fact(name) return facts["cluster." .. server.check .. name] or 0 end
  local failures, silences = fact(".health_check.failure"), fact(".health_check.network_failure")
  if failures > server.failures then
    server.is_silent = silences - server.silences >= failures - server.failures
  end
  server.failures, server.silences = failures, silences
  server.is_well = fact(".membership_healthy") > 0 or failures == 0
  if fact(".not_serving.membership_healthy") > 0 then
    server.is_well, server.is_silent = false, false
  end
end

function health.refresh(all, handle)
  local head, text = handle:httpCall("admin", FACTS, nil, 1000)
  if head[":status"] ~= "200" then return end
  local facts = {}
  for name, value in (text or ""):gmatch("([^\n]+): (%d+)") do
    facts[name] = tonumber(value)
  end
  for _, service in pairs(all) do
    for _, server in pairs(service.servers) do
      if server.check then update(server, facts) end
      for _, lane in ipairs(server.lanes) do
        lane.tunnels_ended = facts["tunnels.ended.cluster." .. lane.group.name] or 0
      end
    end
  end
end

return health
