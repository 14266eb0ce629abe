-- A table that forgets an entry after it has been idle for a time, and forgets the longest idle when it is full.
local memory = {}
memory.__index = memory

local HALF = 50000 -- entries in each of its two halves

function memory.new(idle_ms)
  return setmetatable({ idle_ms = idle_ms, recent = {}, older = {}, size = 0, is_empty = true }, memory)
end

function memory:get(key, now_ms)
  local entry = self.recent[key] or self.older[key]
  return entry and now_ms - entry.at_ms <= self.idle_ms and entry.value or nil
end

-- An entry that was set later stays.
function memory:set(key, value, now_ms)
  local entry = self.recent[key] or self.older[key]
  if entry and entry.at_ms > now_ms then return end
  if not self.recent[key] then
    if self.size == HALF then self.older, self.recent, self.size = self.recent, {}, 0 end
    self.older[key], self.size = nil, self.size + 1
  end
  self.recent[key], self.is_empty = { value = value, at_ms = now_ms }, false
end

function memory:each_since(since_ms, visit)
  for _, half in ipairs({ self.older, self.recent }) do
    for key, entry in pairs(half) do
      if entry.at_ms >= since_ms then visit(key, entry.value, entry.at_ms) end
    end
  end
end

return memory
