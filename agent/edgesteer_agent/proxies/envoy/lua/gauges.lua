-- Envoy's own exact counts for clusters, for the filter.
--
-- Only a cluster specifier can read them, and it runs in another Lua state. So the filter has Envoy match a route that
-- runs `gauges.write`, which leaves the counts in memory whose address both states find in the environment. There is
-- one worker thread, and the match ends before the filter goes on.
local ffi = require("ffi")
ffi.cdef([[
  typedef struct { int32_t sent, queued, connections; } gauge;
  int setenv(const char *, const char *, int);
  void *calloc(size_t, size_t);
]])

local HEADER, VARIABLE = "x-edgesteer-gauges", "EDGESTEER_GAUGES"
local MOST_CLUSTERS = 2 ^ 14 -- over what the settings allow

local function shared_memory()
  if not os.getenv(VARIABLE) then
    local address = ffi.cast("uintptr_t", ffi.C.calloc(MOST_CLUSTERS, ffi.sizeof("gauge")))
    ffi.C.setenv(VARIABLE, string.format("%.0f", tonumber(address)), 1)
  end
  return ffi.cast("gauge *", ffi.cast("uintptr_t", tonumber(os.getenv(VARIABLE))))
end

local gauges = { seen = shared_memory() }

function gauges.write(route)
  local place = 1
  for name in route:headers():get(HEADER):gmatch("[^,]+") do
    local cluster, gauge = route:getCluster(name), gauges.seen[place]
    gauge.sent = cluster and cluster:numRequests() or 0
    gauge.queued = cluster and cluster:numPendingRequests() or 0
    gauge.connections = cluster and cluster:numConnections() or 0
    place = place + 1
  end
end

-- Fill `gauges.seen`, from place 1 on, for the clusters in `names`, which has commas between them.
-- This works once each time that the filter wakes: Envoy matches a route only for the first `metadata()`.
function gauges.look(handle, names)
  local headers = handle:headers()
  headers:add(HEADER, names)
  handle:clearRouteCache()
  handle:metadata()
  headers:remove(HEADER)
end

return gauges
