-- Whether a request is for one of a service's local paths, however it is spelled.
local paths = {}

local function decoded(path)
  return (path:gsub("%%(%x%x)", function(hex) return string.char(tonumber(hex, 16)) end))
end

-- The path as a lenient server reads it: with no escapes, doubled slashes or dot segments.
local function resolved(path)
  local segments, last = {}, ""
  for segment in (decoded(path) .. "/"):gmatch("([^/]*)/") do
    if segment == ".." then
      segments[#segments] = nil
    elseif segment ~= "." and segment ~= "" then
      segments[#segments + 1] = segment
    end
    last = segment
  end
  local is_folder = #segments > 0 and (last == "" or last == "." or last == "..")
  return "/" .. table.concat(segments, "/") .. (is_folder and "/" or "")
end

local function starts_with(text, prefix)
  return text:sub(1, #prefix) == prefix
end

function paths.is_local(prefixes, target)
  if #prefixes == 0 then return false end
  local path = (target or ""):match("^[^?]*")
  local is_plain = not path:find("%", 1, true) and not path:find("/[/.]")
  local other = not is_plain and resolved(path)
  for _, prefix in ipairs(prefixes) do
    if starts_with(path, prefix) or (other and starts_with(other, decoded(prefix))) then return true end
  end
  return false
end

return paths
