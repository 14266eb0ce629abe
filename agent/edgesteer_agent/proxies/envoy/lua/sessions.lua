-- Sticky sessions. A session's site is named by its id, in a cookie or in the service's table.
local bit = require("bit")
local HOME = require("rule").HOME

local sessions = {}

-- A key of fixed length and plain characters, whatever a device sends. Two keys that collide only share a site.
local function digest(text)
  local one, two = 5381, 1
  for at = 1, #text do
    one = bit.tobit(one * 33 + text:byte(at))
    two = bit.rol(bit.tobit(two * 65599 + text:byte(at)), 7)
  end
  return bit.tohex(one) .. bit.tohex(two)
end

local function cookie_name(service)
  return "edgesteer_" .. service.id
end

local function cookie_of(service, headers)
  for name, value in (headers:get("cookie") or ""):gmatch("([^=;,%s]+)=([^;,%s]*)") do
    if name == cookie_name(service) then return value end
  end
end

local function header_key(service, headers)
  local value = headers:get(service.settings.sticky_header)
  return value and value ~= "" and digest(value) or nil
end

local function site_at(service, destination)
  return destination == HOME and service.settings.site or service.routing.site_ids[destination]
end

-- The request's session: its `key` in the table, the `site` that it names, and that site's `destination` if allowed.
function sessions.of(service, handle)
  local by, session = service.settings.sticky, {}
  if by == "cookie" then
    session.site = cookie_of(service, handle:headers())
  else
    session.key = by == "client" and (handle:streamInfo():downstreamDirectRemoteAddress():gsub(":%d+$", ""))
      or header_key(service, handle:headers())
    session.site = session.key and service.sessions:get(session.key, handle:timestamp())
  end
  session.destination = session.site == service.settings.site and HOME or service.routing.slots[session.site or ""]
  return session
end

-- Pin a new session at once, so that its next requests need not wait for this answer to follow it.
function sessions.begin(service, handle, session, destination)
  if session.key then service.sessions:set(session.key, site_at(service, destination), handle:timestamp()) end
end

-- `noted` has the request's `key`, and the `site` of its cookie.
function sessions.answered(service, handle, noted, destination)
  local settings, site = service.settings, site_at(service, destination)
  if not site then return end
  if settings.sticky == "cookie" and noted.site ~= site then
    local attributes = "; Path=/; HttpOnly" .. (settings.is_secure and "; Secure" or "")
    handle:headers():add("set-cookie", cookie_name(service) .. "=" .. site .. attributes)
  end
  local given = settings.sticky == "header" and header_key(service, handle:headers())
  if given then service.sessions:set(given, site, handle:timestamp()) end
  if noted.key then service.sessions:set(noted.key, site, handle:timestamp()) end
end

-- The tables as lines, for the process that takes over. A key from another kind of `sticky` matches no request.
function sessions.export(all, since_ms)
  local lines = {}
  for id, service in pairs(all) do
    service.sessions:each_since(since_ms, function(key, site, at_ms)
      lines[#lines + 1] = string.format("%s %s %s %.0f\n", id, key, site, at_ms)
    end)
  end
  return table.concat(lines)
end

function sessions.import(all, text)
  for id, key, site, at_ms in text:gmatch("(%S+) (%S+) (%S+) (%d+)\n") do
    if all[id] then all[id].sessions:set(key, site, tonumber(at_ms)) end
  end
end

return sessions
