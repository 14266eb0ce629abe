-- NTLM and Negotiate sign a connection in, and not a request. So a caller's connection that has used them stays with
-- one server, on a connection that is lent to nobody else.
local sign_ins = {}

local function signs_in(value)
  local scheme = value and value:match("^%s*(%a+)")
  scheme = scheme and scheme:lower()
  return scheme == "ntlm" or scheme == "negotiate" or scheme == "kerberos"
end

-- For such a connection, its name and the server that it has had so far, if any.
function sign_ins.of(service, handle)
  local headers = handle:headers()
  local is_signing = signs_in(headers:get("authorization")) or signs_in(headers:get("proxy-authorization"))
  if not is_signing and service.sign_ins.is_empty then return nil end
  local caller = handle:streamInfo():downstreamDirectRemoteAddress()
  local server = service.sign_ins:get(caller, handle:timestamp())
  return (is_signing or server) and caller or nil, server
end

function sign_ins.answered(service, handle, caller, server)
  service.sign_ins:set(caller, server, handle:timestamp())
end

return sign_ins
