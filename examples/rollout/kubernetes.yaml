apiVersion: praetor.internal/v2
kind: DeployRolloutV2
metadata:
  name: web
  labels: { team: shop }
spec:
  service: web
  canary: web-next
  steps:
    - { weight: 10, pauseSeconds: 5 }
    - { weight: 100, pauseSeconds: 5 }
