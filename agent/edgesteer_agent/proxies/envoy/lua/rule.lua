-- Where a device's request goes. `choose` is the agent's `Routing.choose`, line for line.
--
-- `in_flight` and `up` are by server slot and HOME. A routing's `peers` are in order, and so are its `weighted`.
local rule = { HOME = "home" }

local HOME, SCALE, GROWTH_SCALE = rule.HOME, 10000, 100

local function is_open(window, in_flight, at_home)
  if not at_home or in_flight >= window.limit then
    return in_flight < window.limit
  end
  return at_home >= window.guard
    and in_flight < window.size + math.floor(window.growth * (at_home - window.guard) / GROWTH_SCALE)
end

local function first_up(slots, up)
  for _, slot in ipairs(slots) do
    if up[slot] then return slot end
  end
end

local function drawn(routing, up, draw)
  for _, slot in ipairs(routing.weighted) do
    draw = draw - routing.weights[slot]
    if draw < 0 then
      return up[slot] and slot or first_up(routing.weighted, up)
    end
  end
end

local function least_loaded(routing, in_flight, up, at_home)
  local away, best, least = 0, nil, math.huge
  for _, slot in ipairs(routing.peers) do
    away = away + in_flight[slot]
  end
  if not is_open(routing.site_window, away, at_home) then return nil end
  for _, slot in ipairs(routing.weighted) do
    local load = (in_flight[slot] + 1) / routing.weights[slot]
    if load < least and up[slot] and is_open(routing.windows[slot], in_flight[slot], at_home) then
      best, least = slot, load
    end
  end
  return best
end

function rule.choose(routing, in_flight, up, draws)
  if draws[1] < routing.trial_share and up[routing.trial_peer] then
    return routing.trial_peer
  end
  local at_home = in_flight[HOME]
  local has_room = up[HOME] and at_home < routing.limit
  local may_stay = up[HOME] and draws[2] < routing.local_share
  local peer
  if not routing.guard then
    peer = not may_stay and drawn(routing, up, draws[3])
  elseif may_stay and has_room then
    peer = at_home >= routing.guard and least_loaded(routing, in_flight, up, at_home)
  else
    peer = least_loaded(routing, in_flight, up, nil)
  end
  if peer or has_room then return peer or HOME end
  local is_stranded = not up[HOME] and not first_up(routing.weighted, up)
  return is_stranded and first_up(routing.peers, up) or nil
end

-- Each draw steps round by its own stride, near an irrational part of SCALE and prime to it. That is as even as
-- round-robin, and has no state that a new routing would upset.
function rule.advance(draws)
  draws[1] = (draws[1] + 4143) % SCALE
  draws[2] = (draws[2] + 6181) % SCALE
  draws[3] = (draws[3] + 7321) % SCALE
end

-- The destinations to try in turn. Each is what the rule says with those before it down, and home is never left out.
function rule.order(routing, in_flight, up, draws, most)
  local order = {}
  while #order < most do
    local is_last_chance = #order == most - 1 and up[HOME] and in_flight[HOME] < routing.limit
    local destination = is_last_chance and HOME or rule.choose(routing, in_flight, up, draws)
    if not destination then break end
    order[#order + 1], up[destination] = destination, false
  end
  return order
end

return rule
