# The agent reads every .hcl and .json file in this folder, in order of name.
# After a change, run: praetor validate /etc/praetor.d

data_dir = "/var/lib/praetor"

# A single server. For a client agent, remove both lines and set retry_join.
server           = true
bootstrap_expect = 1

# For a cluster, set these on each server before its first start. A single server's data
# can move into a cluster only by a snapshot.
# bootstrap_expect = 3
# retry_join       = ["10.0.0.1", "10.0.0.2", "10.0.0.3"]
# encrypt          = "the output of: praetor keygen"

# HTTP, gRPC and DNS listen on loopback. Turn ACLs and TLS on before you change that.
# client_addr = "0.0.0.0"
