type: deploy.v2.Rollout
name: web
labels: { team: shop }
data:
  service: web
  canary: web-next
  steps:
    - { weight: 10, pauseSeconds: 5 }
    - { weight: 100, pauseSeconds: 5 }
