# The names are those of Consul's chart, where that has one. A value that is not listed here is refused.
# As there, affinity, tolerations, nodeSelector and annotations may be YAML in a string.

global:
  # The start of every object's name. By default it is RELEASE-praetor, or the release's name if that has "praetor" in it.
  name: null
  # No image is published: build deploy/Dockerfile, and push it to your registry.
  image: praetor:0.2.0
  imagePullSecrets: []
  datacenter: dc1
  domain: consul
  logLevel: info
  recursors: []
  # Needed for the consulNamespaces values below.
  enableConsulNamespaces: false
  gossipEncryption:
    # Creates the Secret NAME-gossip-encryption-key. Or name one of your own.
    autoGenerate: false
    secretName: ""
    secretKey: ""
  tls:
    # TLS between agents, and HTTPS on 8501. Client agents get their certificates with auto_encrypt.
    enabled: false
    enableAutoEncrypt: true
    verify: true
    httpsOnly: true
    serverAdditionalDNSSANs: []
    serverAdditionalIPSANs: []
    # Without these, a CA is created in the Secret NAME-ca.
    caCert: { secretName: null, secretKey: null }
    caKey: { secretName: null, secretKey: null }
  acls:
    # Turns the ACLs on, with the default policy "deny", and makes a token for each component.
    manageSystemACLs: false
    # By default NAME-bootstrap-acl-token and "token". A token is created there if there is none.
    bootstrapToken: { secretName: null, secretKey: null }

server:
  replicas: 3
  # The size of each server's volume. With PostgreSQL it may be "", for no volume.
  storage: 10Gi
  storageClass: null
  # With a Secret that holds its URL, the state is kept in PostgreSQL, and not in etcd.
  postgres: { secretName: null, secretKey: url, schema: praetor }
  # A Secret with tls.crt and tls.key, valid for server.DATACENTER.DOMAIN. It needs global.tls.caCert.
  serverCert: { secretName: null }
  limits:
    requestLimits: { mode: disabled, readRate: -1, writeRate: -1 }
  disruptionBudget:
    enabled: true
    # By default 1, or 0 if the cluster could not spare a server.
    maxUnavailable: null
  # Further configuration, in JSON.
  extraConfig: "{}"
  # Each is { type: configMap or secret, name, load }, and is mounted at /etc/praetor/userconfig/NAME.
  extraVolumes: []
  extraEnvironmentVars: {}
  # The quota on the state follows from the memory limit.
  resources:
    requests: { cpu: 250m, memory: 1Gi }
    limits: { memory: 1Gi }
  # By default the servers prefer different nodes.
  affinity: null
  tolerations: null
  topologySpreadConstraints: null
  nodeSelector: null
  priorityClassName: ""
  annotations: null
  extraLabels: {}
  # Of the Service NAME, which has the HTTP and gRPC APIs.
  service: { type: ClusterIP, annotations: null }

client:
  # An agent on each node. A pod reaches that of its own node at the Service NAME-client.
  enabled: false
  extraConfig: "{}"
  extraVolumes: []
  extraEnvironmentVars: {}
  resources:
    requests: { cpu: 50m, memory: 256Mi }
    limits: { memory: 256Mi }
  affinity: null
  tolerations: null
  nodeSelector: null
  priorityClassName: ""
  annotations: null
  extraLabels: {}

dns:
  enabled: true
  type: ClusterIP
  clusterIP: null
  annotations: null

ui:
  enabled: true
  service: { enabled: true, type: ClusterIP, annotations: null }

# Custom resources, for config entries and registered types.
controller:
  enabled: true
  # With ACLs: the groups of the registered types that may be managed from Kubernetes, such as [deploy].
  groups: []

# One Deployment syncs both the catalog and the custom resources. The values from "replicas" on are for that.
syncCatalog:
  enabled: false
  toConsul: true
  toK8S: true
  default: true
  k8sAllowNamespaces: ["*"]
  k8sDenyNamespaces: [kube-system, kube-public]
  addK8SNamespaceSuffix: true
  consulPrefix: null
  k8sPrefix: null
  k8sTag: null
  consulNodeName: k8s-sync
  syncClusterIPServices: true
  nodePortSyncType: ExternalFirst
  replicas: 2
  # What marks resources as from this cluster. By default it is the UID of the namespace kube-system.
  clusterId: null
  consulNamespaces: { consulDestinationNamespace: default, mirroringK8S: true, mirroringK8SPrefix: "" }
  # A token of your own, in place of the one that manageSystemACLs makes.
  aclSyncToken: { secretName: null, secretKey: null }
  resources:
    requests: { cpu: 50m, memory: 256Mi }
    limits: { memory: 512Mi }
  affinity: null
  tolerations: null
  nodeSelector: null
  priorityClassName: ""
  annotations: null
  extraLabels: {}
