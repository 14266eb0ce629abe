-- Gives all new connections to the process that takes over, so that this one can close its ports and lose none.
--
-- Linux deals connections out among the sockets that share a port, and resets those that a socket has not yet accepted
-- when it closes. A filter on the port can name the socket instead. Envoy has no setting for one.
local ffi = require("ffi")
ffi.cdef([[
  typedef struct { uint16_t code; uint8_t jt, jf; uint32_t k; } sock_filter;
  typedef struct { unsigned short len; sock_filter *filter; } sock_fprog;
  typedef struct { uint64_t inode; int64_t offset; unsigned short length; unsigned char type; char name[256]; } dirent;
  int getsockopt(int, int, int, void *, unsigned *);
  int setsockopt(int, int, int, const void *, unsigned);
  void *opendir(const char *);
  dirent *readdir64(void *);
  int closedir(void *);
]])

local SOL_SOCKET, SO_REUSEPORT, SO_ACCEPTCONN, SO_ATTACH_REUSEPORT_CBPF = 1, 15, 30, 51
local RETURN = 0x06
local SUCCESSOR = 1 -- the second socket on the port. While there is none, Linux ignores the filter.

local handover = { instructions = ffi.new("sock_filter[1]", { { RETURN, 0, 0, SUCCESSOR } }) }

local function is_set(descriptor, option)
  local value, size = ffi.new("int[1]"), ffi.new("unsigned[1]", 4)
  return ffi.C.getsockopt(descriptor, SOL_SOCKET, option, value, size) == 0 and value[0] ~= 0
end

local function open_descriptors()
  local descriptors, folder = {}, ffi.C.opendir("/proc/self/fd")
  if folder == nil then return descriptors end
  while true do
    local entry = ffi.C.readdir64(folder)
    if entry == nil then break end
    descriptors[#descriptors + 1] = tonumber(ffi.string(entry.name))
  end
  ffi.C.closedir(folder)
  return descriptors
end

function handover.pass_connections_on()
  if ffi.os ~= "Linux" then return end
  local program = ffi.new("sock_fprog", 1, handover.instructions)
  for _, descriptor in ipairs(open_descriptors()) do
    if is_set(descriptor, SO_ACCEPTCONN) and is_set(descriptor, SO_REUSEPORT) then
      ffi.C.setsockopt(descriptor, SOL_SOCKET, SO_ATTACH_REUSEPORT_CBPF, program, ffi.sizeof(program))
    end
  end
end

return handover
