-- What happens to a request at the device port and at the peer port, before Envoy's router has it.
--
-- Notes in the request's metadata are for answers.lua, the routes and the logs.
local home = require("home")
local paths = require("paths")
local rule = require("rule")
local services = require("services")
local sessions = require("sessions")
local sign_ins = require("sign_ins")

local requests = {}

local HOME = rule.HOME
local HOP, SESSION, LANE = "x-edgesteer-hop", "x-edgesteer-session", "x-edgesteer-lane"
local HELD_BYTES = 2 ^ 20
local DESTINATIONS = 3
local NOWHERE = { name = "nowhere" }

local function note(handle, key, value)
  handle:streamInfo():dynamicMetadata():set("edgesteer", key, value)
end

-- Wait for a body of known and modest length. Any other may be a stream. Returns whether the whole request is here.
local function await_body(handle)
  local headers = handle:headers()
  local length = tonumber(headers:get("content-length") or "")
  if length and length <= HELD_BYTES and not headers:get("upgrade") then
    handle:body()
    return true
  end
  local is_whole = not length and not headers:get("transfer-encoding") and headers:get(":method") ~= "POST"
  if not is_whole then note(handle, "flowing", true) end
  return is_whole
end

-- A larger body cannot be waited for in part. The time that its start takes still tells the agent of a slow upload.
local function time_upload(handle)
  if (tonumber(handle:headers():get("content-length") or "") or 0) <= HELD_BYTES then return end
  local began_ms, bytes = handle:timestamp(), 0
  for chunk in handle:bodyChunks() do
    bytes = bytes + chunk:length()
    if bytes >= HELD_BYTES then return note(handle, "paced_ms", handle:timestamp() - began_ms) end
  end
end

-- The request's `lane`, and the `server` that its connection has signed in to.
local function describe(service, handle, is_aside)
  local caller, server = sign_ins.of(service, handle)
  local lane = ""
  if caller or handle:headers():get("upgrade") then
    lane = ".private"
    if caller then note(handle, "caller", caller) end
  elseif not service.settings.is_grpc and handle:streamInfo():protocol() == "HTTP/2" then
    lane = ".cased"
  end
  return { lane = is_aside and ".aside" .. lane or lane, is_aside = is_aside, server = server }
end

-- The router's later tries do not pass through this filter. So one that has to join the line at home comes back in
-- through a listener of its own.
local function groups_of(service, handle, destinations, request)
  local groups = {}
  for place, destination in ipairs(destinations) do
    if destination ~= HOME then
      groups[#groups + 1] = services.lane(service, service.servers[destination], request.lane).group
    elseif place > 1 and home.needs_line(service, request.lane) then
      handle:headers():add(LANE, request.lane)
      groups[#groups + 1] = { name = service.id .. ".home.again" }
    else
      for _, replica in ipairs(home.replicas(service, request.server)) do
        groups[#groups + 1] = services.lane(service, replica, request.lane).group
      end
    end
  end
  groups[#groups + 1] = NOWHERE
  return groups
end

-- Have the router try the destinations in turn, until one takes the request. After the last, Envoy refuses it.
local function send(service, handle, destinations, request)
  note(handle, "kind", request.is_aside and "aside" or "work")
  local must_wait = destinations[1] == HOME and home.must_wait(service, request.lane)
  if must_wait then
    note(handle, "waiting", true)
    if home.wait(service, handle, request.lane, request.is_aside) then
      note(handle, "waiting", false)
    else
      destinations = {}
    end
  end
  local groups = groups_of(service, handle, destinations, request)
  handle:streamInfo():dynamicMetadata():set("edgesteer.order", "priority_groups", groups)
  handle:clearRouteCache()
  if not must_wait then time_upload(handle) end
end

-- A request for a local path is not in flight, so it has the limit's room less what its like have taken.
local function send_aside(service, handle)
  local request = describe(service, handle, true)
  local in_flight, up = services.look(service, handle)
  local has_room = up[HOME] and in_flight[HOME] + service.aside < service.routing.limit
  send(service, handle, { has_room and HOME or nil }, request)
end

-- A request that belongs to a site goes elsewhere only if that site's service is gone. A peer that fails its checks
-- may be only draining, so it is asked.
local function order_for(service, handle, bound_to, in_flight, up)
  local routing = service.routing
  if not bound_to or (bound_to == HOME and not up[HOME]) then
    return rule.order(routing, in_flight, up, service.draws, DESTINATIONS)
  end
  if bound_to == HOME and in_flight[HOME] >= routing.limit then return {} end
  handle:headers():add(SESSION, "1")
  up[bound_to] = false
  local order = rule.order(routing, in_flight, up, service.draws, DESTINATIONS - 1)
  table.insert(order, 1, bound_to)
  return order
end

local function signed_in_at(service, request)
  local destination = request.server and request.server.destination
  return (destination == HOME or service.routing.site_ids[destination or ""]) and destination or nil
end

function requests.from_device(service, handle)
  await_body(handle)
  if paths.is_local(service.settings.local_paths, handle:headers():get(":path")) then
    return send_aside(service, handle)
  end
  services.count(service, "arrivals")
  rule.advance(service.draws)
  local request, session = describe(service, handle, false), service.settings.sticky and sessions.of(service, handle)
  local bound_to = signed_in_at(service, request) or (session and session.destination)
  local destinations = order_for(service, handle, bound_to, services.look(service, handle))
  if session and destinations[1] then
    sessions.begin(service, handle, session, destinations[1])
    note(handle, "session", { key = session.key, site = session.destination and session.site or "" })
  end
  send(service, handle, destinations, request)
end

function requests.from_router(service, handle)
  local request = { lane = handle:headers():get(LANE) or "" }
  local in_flight, up = services.look(service, handle)
  send(service, handle, { up[HOME] and in_flight[HOME] < service.routing.limit and HOME or nil }, request)
end

local function answer_probe(service, handle)
  local _, up = services.look(service, handle)
  handle:respond({ [":status"] = service.routing.accepting and up[HOME] and "200" or "503" }, nil)
end

-- Another site's request. It has no destination but home, so none is forwarded again.
function requests.from_peer(service, handle)
  local headers, routing = handle:headers(), service.routing
  local path = headers:get(":path")
  if path == routing.probe_path then return answer_probe(service, handle) end
  if paths.is_local(service.settings.local_paths, path) then return handle:respond({ [":status"] = "403" }, nil) end
  local is_hop, is_session = headers:get(HOP) == "1", headers:get(SESSION) == "1"
  local is_grpc = (headers:get("content-type") or ""):find("^application/grpc")
  local is_whole = await_body(handle)
  local request = describe(service, handle, false)
  local in_flight, up = services.look(service, handle)
  local is_full = in_flight[HOME] >= routing.inbound_limit
  local is_welcome = routing.accepting or is_session or not is_hop
  if is_hop then
    note(handle, "hop", { is_timed = is_whole or is_grpc ~= nil, may_move = not (is_session and is_full and up[HOME]) })
  end
  send(service, handle, { up[HOME] and is_welcome and not is_full and HOME or nil }, request)
end

return requests
