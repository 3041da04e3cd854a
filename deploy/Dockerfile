# An image of the archive that "npm run release" writes. The build context is that archive's folder:
#   docker build --file deploy/Dockerfile --tag praetor release

# Any Debian or Ubuntu whose glibc is new enough for the archive.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS unpack
ARG VERSION=*
ADD praetor-${VERSION}-linux-x64.tar.gz /unpacked/
RUN set -- /unpacked/*; \
    if [ $# -ne 1 ]; then echo 'There are several archives: choose one with --build-arg VERSION=...' >&2; exit 1; fi; \
    mv "$1" /praetor

FROM ${BASE}
# Node.js 25 and later need libatomic. A base that has all three packages builds without a network.
RUN set -- tini libatomic1 libstdc++6; \
    dpkg --status "$@" >/dev/null 2>&1 || \
    { apt-get update && apt-get install --yes --no-install-recommends "$@" && rm -rf /var/lib/apt/lists/*; }
COPY --from=unpack /praetor /opt/praetor
RUN groupadd --gid 10001 praetor && \
    useradd --uid 10001 --gid praetor --home-dir /var/lib/praetor --shell /usr/sbin/nologin praetor && \
    install -d -o praetor -g praetor -m 0700 /var/lib/praetor && \
    install -d /etc/praetor.d && \
    ln -s /opt/praetor/bin/praetor /usr/local/bin/praetor && \
    praetor version && /opt/praetor/libexec/etcd --version

# By number, so that Kubernetes can verify runAsNonRoot.
USER 10001:10001
WORKDIR /var/lib/praetor
VOLUME /var/lib/praetor
EXPOSE 8300 8301 8301/udp 8302 8302/udp 8500 8502 8600 8600/udp

# This read succeeds only if the agent reaches a leader. It needs no token: ACLs filter a list, and do not refuse it.
HEALTHCHECK --interval=10s --timeout=10s --start-period=60s \
    CMD ["praetor", "catalog", "nodes", "-service=praetor-health-check"]

# Orphans of check scripts and of etcd become children of PID 1. Node.js would never reap them, and tini does.
ENTRYPOINT ["tini", "--", "praetor"]
CMD ["agent", "-server", "-bootstrap", "-client=0.0.0.0", "-data-dir=/var/lib/praetor", "-config-dir=/etc/praetor.d"]
