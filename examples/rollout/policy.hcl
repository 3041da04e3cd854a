resource_prefix "deploy" "Rollout" "" { policy = "write" }
resource "core" "Lease" "deploy/rollout" { policy = "write" }
service_prefix "" { policy = "write" }
node_prefix "" { policy = "read" }
