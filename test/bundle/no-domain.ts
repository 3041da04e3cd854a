/**
 * Stands in for tap's `async-hook-domain`, which follows every promise in order to say in which test an uncaught error
 * began. That slows a server in the test's process. Without it, such an error ends the process, and so fails the file.
 */
export class Domain {
  constructor(onerror) {
    this.onerror = onerror;
  }

  destroy() {}
}
