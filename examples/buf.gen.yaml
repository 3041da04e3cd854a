version: v2
clean: true
inputs:
  - directory: examples/backups/proto
plugins:
  - local: protoc-gen-es
    out: examples/backups/gen
    opt: [target=ts, import_extension=js]
