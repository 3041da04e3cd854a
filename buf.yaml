version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
  # These names are etcd's and Envoy's.
  ignore: [proto/etcdserverpb, proto/praetor/xds]
  ignore_only:
    # These names are fixed by the wire contract that Consul's clients expect.
    PACKAGE_VERSION_SUFFIX: [proto/hashicorp]
    ENUM_ZERO_VALUE_SUFFIX: [proto/hashicorp]
    RPC_RESPONSE_STANDARD_NAME: [proto/hashicorp]
breaking:
  use:
    - FILE
  # Release 0.1.0 named no Go package.
  except:
    - FILE_SAME_GO_PACKAGE
