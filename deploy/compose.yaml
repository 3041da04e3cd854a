# Three servers on one machine, to try a cluster out. Build the image as deploy/Dockerfile says, and then:
#   docker compose --file deploy/compose.yaml up --wait
# There are no ACLs and no encryption, so HTTP is published on loopback only: on 8500, 8510 and 8520.
name: praetor

x-server: &server
  image: ${PRAETOR_IMAGE:-praetor}
  # The image is a local one. A registry's image of the same name would be somebody else's.
  pull_policy: never
  command:
    - agent
    - -server
    - -bootstrap-expect=3
    - -retry-join=server-1
    - -retry-join=server-2
    - -retry-join=server-3
    - -client=0.0.0.0
    - -data-dir=/var/lib/praetor
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

# A server's node name is its host name. Its address is fixed, since the others remember it across restarts.
services:
  server-1:
    <<: *server
    hostname: server-1
    networks: { cluster: { ipv4_address: 172.28.83.11 } }
    ports: ["127.0.0.1:8500:8500"]
    volumes: ["server-1:/var/lib/praetor"]
  server-2:
    <<: *server
    hostname: server-2
    networks: { cluster: { ipv4_address: 172.28.83.12 } }
    ports: ["127.0.0.1:8510:8500"]
    volumes: ["server-2:/var/lib/praetor"]
  server-3:
    <<: *server
    hostname: server-3
    networks: { cluster: { ipv4_address: 172.28.83.13 } }
    ports: ["127.0.0.1:8520:8500"]
    volumes: ["server-3:/var/lib/praetor"]

networks:
  cluster:
    ipam:
      config: [{ subnet: 172.28.83.0/24 }]

volumes:
  server-1:
  server-2:
  server-3:
