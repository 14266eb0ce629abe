-- The filter of every listener. They all share one Lua state, and tell who they are in their filter context.
local answers = require("answers")
local control = require("control")
local requests = require("requests")
local services = require("services")

local function read(name)
  local file = assert(io.open(name))
  local text = file:read("*a")
  file:close()
  return text
end

control.load(read("settings.lua"), services.add)
control.load(read("routings.lua"), services.set_routing)

local ON_REQUEST = { devices = requests.from_device, peers = requests.from_peer, again = requests.from_router }
local ON_ANSWER = { devices = answers.to_device, peers = answers.to_peer }

function envoy_on_request(handle)
  local context = handle:filterContext()
  local port = context:get("port")
  if port == "control" then return control.serve(handle) end
  ON_REQUEST[port](services.by_id[context:get("service")], handle)
end

function envoy_on_response(handle)
  local context = handle:filterContext()
  local on_answer = ON_ANSWER[context:get("port")]
  if on_answer then on_answer(services.by_id[context:get("service")], handle) end
end
