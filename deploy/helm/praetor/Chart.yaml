apiVersion: v2
name: praetor
description: A resource-oriented control plane that serves Consul's /v1 API
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.26.0-0"
