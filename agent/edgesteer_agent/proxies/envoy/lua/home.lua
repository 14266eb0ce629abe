-- Gives a request to a replica of the local service, within `max_in_flight`.
--
-- Envoy holds the excess itself, in the queue of a pool with so many connections. That falls short when there are
-- several pools in use, for replicas or lanes, and while a pool has more connections because the cap was just lowered.
-- Only then do requests wait here. Nothing can wake a filter, so they look again and again, the first most often.
local HOME = require("rule").HOME
local services = require("services")

local home = {}

local PAUSE_MS, LONGEST_PAUSE_MS = 2, 100
local LATE_MS = 200 -- a request that is this late to look again has lost its caller
local TRIES = 3

local function is_less_busy(one, other)
  local lead = (other.in_flight + other.aside) - (one.in_flight + one.aside)
  return lead > 0 or lead == 0 and one.chosen_at < other.chosen_at
end

-- The replicas to try: of those that are up, `preferred` and then the least busy. Equals take turns.
function home.replicas(service, preferred)
  local replicas = {}
  for _, replica in ipairs(service.replicas) do
    if replica.is_up and replica ~= preferred then replicas[#replicas + 1] = replica end
  end
  if #replicas > 1 then table.sort(replicas, is_less_busy) end
  if preferred and preferred.is_up and preferred.destination == HOME then table.insert(replicas, 1, preferred) end
  if replicas[1] then
    service.turn = service.turn + 1
    replicas[1].chosen_at = service.turn
  end
  return #replicas > TRIES and { unpack(replicas, 1, TRIES) } or replicas
end

-- Whether it takes the line to hold the cap for a request in this lane.
function home.needs_line(service, lane)
  local cap, only = service.routing.max_in_flight, service.replicas[1]
  if not cap or not only then return false end
  return lane ~= "" or #service.replicas > 1 or only.in_flight + only.aside > only.in_main or only.connections > cap
end

-- How many of those in line may go on now.
local function room(service, lane)
  local free = service.routing.max_in_flight or math.huge
  for _, replica in ipairs(service.replicas) do free = free - replica.in_flight - replica.aside end
  return home.needs_line(service, lane) and free or math.max(free, 1)
end

local function place_in_line(waiting, ticket)
  for place, other in ipairs(waiting) do
    if other == ticket then return place end
  end
  table.insert(waiting, ticket)
  return #waiting
end

local function pause(handle, milliseconds)
  handle:httpCall("control", {
    [":method"] = "GET", [":path"] = "/pause", [":authority"] = "control",
    ["x-envoy-fault-delay-request"] = tostring(milliseconds),
  }, nil, 1000)
end

function home.forget_the_departed(service, now_ms)
  for place = #service.waiting, 1, -1 do
    if math.abs(now_ms - service.waiting[place].due_ms) > LATE_MS then table.remove(service.waiting, place) end
  end
end

-- A pool notices that its cap was raised only when a request comes or goes. This one has a header that Envoy will not
-- send, so it gets no further than the pool.
function home.stir_pools(service, handle)
  local cap = service.routing.max_in_flight or math.huge
  for _, replica in ipairs(service.replicas) do
    if replica.queued > 0 and replica.connections < cap then
      local request = { [":method"] = "GET", [":path"] = "/", [":authority"] = "localhost", ["never sent"] = "1" }
      handle:httpCall(replica.cluster, request, nil, 1, true)
    end
  end
end

function home.must_wait(service, lane)
  return room(service, lane) <= #service.waiting
end

-- Returns whether the request's turn came within the service's timeout.
function home.wait(service, handle, lane, is_aside)
  local ticket, left_ms = { is_aside = is_aside }, service.settings.timeout_ms
  local place = place_in_line(service.waiting, ticket)
  while place > room(service, lane) and left_ms > 0 do
    local began_ms, pause_ms = handle:timestamp(), math.min(PAUSE_MS * place, LONGEST_PAUSE_MS)
    ticket.due_ms = began_ms + pause_ms
    pause(handle, pause_ms)
    left_ms = left_ms - math.min(math.max(handle:timestamp() - began_ms, pause_ms), pause_ms + LATE_MS)
    services.look(service, handle)
    place = place_in_line(service.waiting, ticket)
  end
  table.remove(service.waiting, place)
  return place <= room(service, lane)
end

return home
