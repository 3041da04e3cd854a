-- wrk's script. Its arguments are the kind of request, and those of that kind's function below.
local kinds, sent, build = {}, 0, nil

function kinds.GET(keys)
  return wrk.format("GET", "/v1/kv/bench/" .. math.random(0, keys - 1))
end

function kinds.PUT(keys, size, run)
  local unique = run .. "-" .. sent
  return wrk.format("PUT", "/v1/kv/bench/" .. math.random(0, keys - 1), nil, unique .. string.rep("v", size - #unique))
end

function kinds.path(path)
  return wrk.format("GET", path)
end

-- A parameter that differs each time, and matches every instance, keeps any cache from answering.
function kinds.uncached(services, run)
  return wrk.format("GET", string.format("/v1/health/service/s%d?passing&near=%s-%d", math.random(0, services - 1), run, sent))
end

-- The filter differs each time, and matches every instance.
function kinds.filtered(services, run)
  return wrk.format("GET", string.format("/v1/health/service/s%d?passing&filter=Service.ID%%20!=%%20%%22%s-%d%%22",
    math.random(0, services - 1), run, sent))
end

-- One of the applications looks up one of its five upstreams, reads its key, or writes it.
function kinds.fleet(services, size, run)
  local own, choice = math.random(0, services - 1), math.random()
  local headers = { Host = wrk.headers.Host, ["X-Consul-Token"] = string.format("00000000-0000-4000-8000-%012d", own) }
  if choice < 0.6 then
    return wrk.format("GET", string.format("/v1/health/service/s%d?passing", (own + math.random(1, 5)) % services), headers)
  end
  local path, unique = string.format("/v1/kv/s%d/config", own), run .. "-" .. sent
  if choice < 0.9 then return wrk.format("GET", path, headers) end
  return wrk.format("PUT", path, headers, unique .. string.rep("v", size - #unique))
end

function kinds.register(nodes, services, run)
  local node, service = math.random(0, nodes - 1), math.random(0, services - 1)
  return wrk.format("PUT", "/v1/catalog/register", nil, string.format(
    '{"Node":"n%d","Address":"10.0.0.%d","Service":{"Service":"s%d","Port":80,"Tags":["v1"],"Meta":{"build":"%s-%d"}},' ..
    '"Check":{"CheckID":"s%d","Name":"up","ServiceID":"s%d","Status":"passing"}}',
    node, node, service, run, sent, service, service))
end

function init(args)
  build = function() return kinds[args[1]](args[2], args[3], args[4]) end
end

function request()
  sent = sent + 1
  return build()
end

function done(summary, latency)
  local e = summary.errors
  io.write(string.format('RESULT {"value":%f,"p50Ms":%f,"p99Ms":%f,"errors":%d}\n',
    summary.requests / summary.duration * 1e6, latency:percentile(50) / 1e3, latency:percentile(99) / 1e3,
    e.connect + e.read + e.write + e.status + e.timeout))
end
