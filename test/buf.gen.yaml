# A client that shares no generated code with the server, for the wire tests.
version: v2
clean: true
inputs:
  - directory: .
    paths: [proto/hashicorp, proto/praetor/kv]
plugins:
  - local: protoc-gen-ts_proto
    out: test/gen
    strategy: all
    opt:
      - outputServices=grpc-js
      - outputJsonMethods=false
      - forceLong=bigint
      - esModuleInterop=true
      - importSuffix=.js
      - comments=false
      - annotateFilesWithVersion=false
