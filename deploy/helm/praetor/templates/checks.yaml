{{- /* Values that contradict each other, or would have no effect. */ -}}
{{- $g := .Values.global -}}
{{- $server := .Values.server -}}
{{- $sync := .Values.syncCatalog -}}
{{- if and (not $server.storage) (not $server.postgres.secretName) }}{{ fail "server.storage can be empty only with server.postgres.secretName" }}{{ end -}}
{{- if and (not $g.tls.enabled) (or $g.tls.caCert.secretName $g.tls.caKey.secretName $server.serverCert.secretName $g.tls.serverAdditionalDNSSANs $g.tls.serverAdditionalIPSANs) }}{{ fail "certificates and their names need global.tls.enabled" }}{{ end -}}
{{- if and (or $server.serverCert.secretName $g.tls.caKey.secretName) (not $g.tls.caCert.secretName) }}{{ fail "server.serverCert and global.tls.caKey need global.tls.caCert.secretName" }}{{ end -}}
{{- if and $g.tls.caCert.secretName (not (or $g.tls.caKey.secretName $server.serverCert.secretName)) }}{{ fail "global.tls.caCert needs global.tls.caKey.secretName, or server.serverCert.secretName" }}{{ end -}}
{{- if and $server.serverCert.secretName (or $g.tls.serverAdditionalDNSSANs $g.tls.serverAdditionalIPSANs) }}{{ fail "names cannot be added to the certificate of server.serverCert" }}{{ end -}}
{{- if and (not $g.acls.manageSystemACLs) (or $g.acls.bootstrapToken.secretName .Values.controller.groups) }}{{ fail "global.acls.bootstrapToken and controller.groups need global.acls.manageSystemACLs" }}{{ end -}}
{{- if and (not $g.enableConsulNamespaces) (or (ne $sync.consulNamespaces.consulDestinationNamespace "default") $sync.consulNamespaces.mirroringK8SPrefix) }}{{ fail "syncCatalog.consulNamespaces needs global.enableConsulNamespaces" }}{{ end -}}
{{- if and $sync.consulNamespaces.mirroringK8SPrefix (not $sync.consulNamespaces.mirroringK8S) }}{{ fail "syncCatalog.consulNamespaces.mirroringK8SPrefix needs mirroringK8S" }}{{ end -}}
{{- if and $sync.enabled (not (or $sync.toConsul $sync.toK8S)) }}{{ fail "syncCatalog.enabled needs toConsul or toK8S" }}{{ end -}}
{{- if and $sync.consulNamespaces.mirroringK8S (ne $sync.consulNamespaces.consulDestinationNamespace "default") }}{{ fail "syncCatalog.consulNamespaces.consulDestinationNamespace needs mirroringK8S: false" }}{{ end -}}
{{- if and (not $sync.enabled) (or $sync.consulPrefix $sync.k8sPrefix $sync.k8sTag) }}{{ fail "syncCatalog.consulPrefix, k8sPrefix and k8sTag need syncCatalog.enabled" }}{{ end -}}
{{- range $path, $place := dict "global.gossipEncryption" $g.gossipEncryption "global.tls.caCert" $g.tls.caCert "global.tls.caKey" $g.tls.caKey "global.acls.bootstrapToken" $g.acls.bootstrapToken "syncCatalog.aclSyncToken" $sync.aclSyncToken -}}
{{- if and $place.secretKey (not $place.secretName) }}{{ fail (printf "%s.secretKey needs a secretName" $path) }}{{ end -}}
{{- end -}}
{{- $running := dig "spec" "replicas" 0 (lookup "apps/v1" "StatefulSet" .Release.Namespace (printf "%s-server" (include "praetor.name" .))) -}}
{{- if and (not $server.postgres.secretName) (le (int $server.replicas) (div $running 2)) }}{{ fail "so few server.replicas would lose the quorum: remove servers one at a time, as docs/kubernetes.md says" }}{{ end -}}
{{- range $role := list "server" "client" -}}
{{- if (tpl (index $.Values $role).extraConfig $ | fromJson).Error }}{{ fail (printf "%s.extraConfig must be a JSON object" $role) }}{{ end -}}
{{- end -}}
