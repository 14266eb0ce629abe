-- What the filter knows of each service: its settings, its routing, its servers and its counters.
--
-- A server is a peer's slot or a replica at home. It has a cluster for each of its lanes: see clusters.yaml.
local gauges = require("gauges")
local HOME = require("rule").HOME
local memory = require("memory")

local services = { by_id = {} }

local SIGN_IN_MS = 300 * 1000 -- as long as a caller's idle connection is kept

function services.add(id, settings)
  services.by_id[id] = {
    id = id, settings = settings, servers = {}, draws = { 0, 0, 0 }, turn = 0, waiting = {},
    counters = { arrivals = 0 }, sessions = memory.new(settings.sticky_ms), sign_ins = memory.new(SIGN_IN_MS),
  }
end

local function list_clusters(service)
  local names = {}
  for _, server in ipairs(service.watched) do
    for _, lane in ipairs(server.lanes) do names[#names + 1] = lane.group.name .. "," end
  end
  service.clusters, service.cluster_count = table.concat(names), #names
end

-- `group` is the lane's cluster as the route takes it.
local function new_lane(cluster, name)
  return {
    name = name, group = { name = cluster .. name }, tunnels = 0, tunnels_ended = 0,
    is_aside = name:find("aside") ~= nil, is_private = name:find("private") ~= nil,
  }
end

local function enlist(service, name, destination, check)
  local cluster = service.id .. "." .. name
  local server = service.servers[name] or {
    name = name, destination = destination, cluster = cluster, lanes = { new_lane(cluster, "") },
    chosen_at = 0, in_flight = 0, queued = 0,
  }
  if server.check ~= check then
    server.check, server.is_well, server.failures, server.silences = check, true, 0, 0
  end
  service.servers[name] = server
  table.insert(service.watched, server)
  return server
end

-- A server that the routing drops is watched until it has nothing in flight.
function services.set_routing(id, routing)
  local service = services.by_id[id]
  local former = service.watched or {}
  service.routing, service.watched, service.replicas = routing, {}, {}
  for place, name in ipairs(routing.replicas) do
    service.replicas[place] = enlist(service, name, HOME, routing.checks[name])
  end
  for _, slot in ipairs(routing.peers) do
    enlist(service, slot, slot, routing.checks[slot])
  end
  for _, server in ipairs(former) do
    if not routing.checks[server.name] and server.in_flight > 0 then
      enlist(service, server.name, server.destination)
    end
  end
  list_clusters(service)
end

-- Most lanes are never used, so one is looked at only once it has been asked for.
function services.lane(service, server, name)
  if server.destination ~= HOME and name == ".cased" then name = "" end
  for _, lane in ipairs(server.lanes) do
    if lane.name == name then return lane end
  end
  table.insert(server.lanes, new_lane(server.cluster, name))
  list_clusters(service)
  return server.lanes[#server.lanes]
end

function services.count(service, name)
  service.counters[name] = (service.counters[name] or 0) + 1
end

-- Sets `in_flight`, and `aside` for requests to local paths. Tunnels are in neither.
local function read_server(server, place)
  local main = gauges.seen[place]
  local sent, others, aside = main.sent, 0, 0
  for offset = 1, #server.lanes - 1 do
    local lane, gauge = server.lanes[offset + 1], gauges.seen[place + offset]
    local count = math.max(gauge.sent - (lane.tunnels - lane.tunnels_ended), 0)
    sent = sent + count
    if lane.is_aside then aside = aside + count + gauge.queued else others = others + count + gauge.queued end
  end
  server.in_main, server.queued, server.connections = main.sent + main.queued, main.queued, main.connections
  server.in_flight, server.aside = server.in_main + others, aside
  -- A check cannot connect to a service whose backlog is full. One that holds requests is busy, and not down.
  server.is_up = server.check and (server.is_well or (server.is_silent and sent > 0 and server.destination == HOME))
end

-- What is in flight and what is up, by destination, from the gauges at `place` on.
local function read(service, place)
  local in_flight, up = { [HOME] = 0 }, {}
  service.aside = 0
  for _, ticket in ipairs(service.waiting) do
    if ticket.is_aside then service.aside = service.aside + 1 else in_flight[HOME] = in_flight[HOME] + 1 end
  end
  for _, server in ipairs(service.watched) do
    read_server(server, place)
    place, service.aside = place + #server.lanes, service.aside + server.aside
    in_flight[server.destination] = (in_flight[server.destination] or 0) + server.in_flight
    up[server.destination] = up[server.destination] or server.is_up or false
  end
  return in_flight, up
end

function services.look(service, handle)
  gauges.look(handle, service.clusters .. ",")
  return read(service, 1)
end

-- Calls `visit` with each service and what `look` would give.
function services.look_at_all(handle, visit)
  local names, place = { "," }, 1
  for _, service in pairs(services.by_id) do names[#names + 1] = service.clusters end
  gauges.look(handle, table.concat(names))
  for _, service in pairs(services.by_id) do
    visit(service, read(service, place))
    place = place + service.cluster_count
  end
end

return services
