version: v2
clean: true
inputs:
  - directory: examples/rollout/proto
plugins:
  - local: protoc-gen-es
    out: examples/rollout/gen
    opt: [target=ts, import_extension=js]
