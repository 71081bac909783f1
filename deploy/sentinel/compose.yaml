# A master, two replicas and three Sentinels: docker compose -f deploy/sentinel/compose.yaml up
# Build the image first: docker build -t larder .
#
# Sentinels answer with host names of this network, so clients join it as further services, and ask
# sentinel-1:26379, sentinel-2:26379 or sentinel-3:26379 for the master `main`. No port is published,
# as there is no password.
x-node: &node
  image: larder
  entrypoint: [sh, /start]
  restart: unless-stopped
  stop_grace_period: 1m
  user: "999:999"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  server-1:
    <<: *node
    command: [server, server-1, server-1]
    volumes: ["./start:/start:ro", "server-1:/data"]
  server-2:
    <<: *node
    command: [server, server-2, server-1]
    volumes: ["./start:/start:ro", "server-2:/data"]
  server-3:
    <<: *node
    command: [server, server-3, server-1]
    volumes: ["./start:/start:ro", "server-3:/data"]
  sentinel-1:
    <<: *node
    command: [sentinel, sentinel-1, server-1]
    volumes: ["./start:/start:ro", "sentinel-1:/data"]
  sentinel-2:
    <<: *node
    command: [sentinel, sentinel-2, server-1]
    volumes: ["./start:/start:ro", "sentinel-2:/data"]
  sentinel-3:
    <<: *node
    command: [sentinel, sentinel-3, server-1]
    volumes: ["./start:/start:ro", "sentinel-3:/data"]

volumes:
  server-1:
  server-2:
  server-3:
  sentinel-1:
  sentinel-2:
  sentinel-3:
