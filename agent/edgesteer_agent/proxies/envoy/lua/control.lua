-- The control socket, on which the agent sets routings and reads counters, and Envoy itself calls /tick.
local handover = require("handover")
local health = require("health")
local home = require("home")
local services = require("services")
local sessions = require("sessions")

local control = {}

local all = services.by_id

-- `text` is a Lua table by service.
function control.load(text, take)
  for id, fields in pairs(setfenv(assert(loadstring("return " .. text)), {})()) do take(id, fields) end
end

local function body_of(handle)
  local body = handle:body()
  return body and body:getBytes(0, body:length()) or ""
end

local function tick(handle)
  health.refresh(all, handle)
  for _, service in pairs(all) do home.forget_the_departed(service, handle:timestamp()) end
end

local function open_tunnels(service)
  local count = 0
  for _, server in pairs(service.servers) do
    for _, lane in ipairs(server.lanes) do count = count + lane.tunnels - lane.tunnels_ended end
  end
  return count
end

local function report(handle)
  local lines = {}
  local function add(service, prefix, values)
    for name, value in pairs(values) do
      lines[#lines + 1] = string.format("%s.%s%s: %d\n", service.id, prefix, name, value == true and 1 or value or 0)
    end
  end
  services.look_at_all(handle, function(service, in_flight, up)
    add(service, "", service.counters)
    add(service, "", { open_tunnels = open_tunnels(service) })
    add(service, "in_flight.", in_flight)
    add(service, "up.", up)
  end)
  return table.concat(lines)
end

local function set_routings(handle)
  local text = body_of(handle)
  services.look_at_all(handle, function() end)
  control.load(text, function(id, routing)
    local former = all[id].routing.max_in_flight or math.huge
    services.set_routing(id, routing)
    if (routing.max_in_flight or math.huge) > former then home.stir_pools(all[id], handle) end
  end)
  return text
end

local ACTIONS = {
  ["/tick"] = tick,
  ["/report"] = report,
  ["/routings"] = set_routings,
  ["/hand-over"] = handover.pass_connections_on,
  ["/sessions/export"] = function(handle) return sessions.export(all, tonumber(body_of(handle))) end,
  ["/sessions/import"] = function(handle) sessions.import(all, body_of(handle)) end,
}

function control.serve(handle)
  local action = ACTIONS[handle:headers():get(":path")]
  local text = action and action(handle)
  handle:respond({ [":status"] = "200" }, text)
end

return control
