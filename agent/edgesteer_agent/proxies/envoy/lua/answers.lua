-- What happens to an answer's head on its way back. A server's answer has its lane in VIA; Envoy's own has none.
local services = require("services")
local sessions = require("sessions")
local sign_ins = require("sign_ins")

local answers = {}

local VIA, UNSENT, HELD_US = "x-edgesteer-via", "x-edgesteer-unsent", "x-edgesteer-held-us"
local REFUSED, STATUS, TOOK = "x-edgesteer-refused", "x-edgesteer-status", "x-edgesteer-took"

local function take(headers, name)
  local value = headers:get(name)
  if value then headers:remove(name) end
  return value
end

local function origin_of(service, headers)
  local name, lane = (take(headers, VIA) or ""):match("^(%w*)(.*)")
  local server = service.servers[name]
  return server, server and services.lane(service, server, lane)
end

local function record(service, handle, noted, server, lane, counted_as)
  local status = handle:headers():get(":status")
  handle:streamInfo():dynamicMetadata():set("edgesteer", "status", status)
  if status == "101" then lane.tunnels = lane.tunnels + 1 end
  if not lane.is_aside then services.count(service, (status == "101" and "tunnels." or "answers.") .. counted_as) end
  if noted.caller then sign_ins.answered(service, handle, noted.caller, server) end
end

-- Undo what the peer's proxy did to the answer.
local function unwrap(handle, headers)
  local took, status = take(headers, TOOK), take(headers, STATUS)
  if status == "425" then headers:replace(":status", status) end
  if took and took:find("^%d+%.?%d*$") then handle:streamInfo():dynamicMetadata():set("edgesteer", "took", took) end
end

function answers.to_device(service, handle)
  local headers = handle:headers()
  local server, lane = origin_of(service, headers)
  if take(headers, REFUSED) then -- its body was too large to keep for another try
    handle:streamInfo():dynamicMetadata():set("edgesteer", "status", "refused")
    return headers:replace(":status", "503")
  end
  if not server then return end
  if server.destination ~= "home" then unwrap(handle, headers) end
  local is_plain = not service.settings.sticky and not lane.is_private
  local noted = is_plain and {} or handle:streamInfo():dynamicMetadata():get("edgesteer")
  record(service, handle, noted, server, lane, server.destination)
  if noted.session then sessions.answered(service, handle, noted.session, server.destination) end
end

-- A sender can try elsewhere only by status. So a refusal is a 425, and the service's own 425 goes as a 200.
function answers.to_peer(service, handle)
  local headers, noted = handle:headers(), handle:streamInfo():dynamicMetadata():get("edgesteer") or {}
  local server, lane = origin_of(service, headers)
  local hop, is_unsent, held_us = noted.hop, take(headers, UNSENT), tonumber(take(headers, HELD_US) or "")
  if server then record(service, handle, noted, server, lane, "inbound") end
  if not hop then return end
  if is_unsent and hop.may_move then
    headers:replace(":status", "425")
    headers:add(REFUSED, "1")
  elseif headers:get(":status") == "425" then
    headers:replace(":status", "200")
    headers:add(STATUS, "425")
  end
  if server and hop.is_timed and held_us and held_us >= 0 then
    headers:add(TOOK, string.format("%.3f", held_us / 1000))
  end
end

return answers
