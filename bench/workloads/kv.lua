-- wrk's script for the workloads put and get. Arguments: method, number of keys, value size, a tag for this run.
local method, keys, size, tag
local sent = 0

function init(args)
  method, keys, size, tag = args[1], tonumber(args[2]), tonumber(args[3]), args[4]
end

function request()
  sent = sent + 1
  local path = "/v1/kv/bench/" .. math.random(0, keys - 1)
  if method == "GET" then return wrk.format("GET", path) end
  local unique = tag .. "-" .. sent
  return wrk.format("PUT", path, nil, unique .. string.rep("v", size - #unique))
end

function done(summary, latency)
  local e = summary.errors
  io.write(string.format('RESULT {"value":%f,"p50Ms":%f,"p99Ms":%f,"errors":%d}\n',
    summary.requests / summary.duration * 1e6, latency:percentile(50) / 1e3, latency:percentile(99) / 1e3,
    e.connect + e.read + e.write + e.status + e.timeout))
end
