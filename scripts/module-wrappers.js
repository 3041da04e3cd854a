/**
 * esbuild wraps each module in an object whose one key is the module's path. V8 shares hidden classes among at most
 * 1,536 objects that differ in their first key. Past that, every protobuf message gets a hidden class of its own, which
 * is slow and takes some 350 bytes. So all wrappers get the same key.
 */
export function withOneWrapperKey(bundle) {
  const changed = bundle.replace(/(= __(?:esm|commonJS)\(\{\n\s+(?:async )?)"[^"\n]*"\(/g, '$1load(');
  if (changed === bundle) throw new Error("esbuild's module wrappers have changed their form");
  return changed;
}
