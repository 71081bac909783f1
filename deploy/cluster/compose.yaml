# Three masters and three replicas:
#
#   LARDER_PASSWORD=... docker compose -f deploy/cluster/compose.yaml up
#
# Nodes redirect clients to their own addresses, so a client must be able to reach this network.
# Build the image first: docker build -t larder .
# docs/containers.md has the changes that docker-compose 1.29 and Podman need.
name: larder-cluster

x-node: &node
  image: larder
  restart: unless-stopped
  command:
    - --cluster-enabled
    - "yes"
    - --cluster-node-timeout
    - "5000"
    - --appendonly
    - "yes"
    - --requirepass
    - ${LARDER_PASSWORD:?set it to the password for clients and replicas}
    - --masterauth
    - ${LARDER_PASSWORD}

services:
  node1:
    <<: *node
    volumes: ["node1:/data"]
    networks: { cluster: { ipv4_address: 172.30.70.11 } }
  node2:
    <<: *node
    volumes: ["node2:/data"]
    networks: { cluster: { ipv4_address: 172.30.70.12 } }
  node3:
    <<: *node
    volumes: ["node3:/data"]
    networks: { cluster: { ipv4_address: 172.30.70.13 } }
  node4:
    <<: *node
    volumes: ["node4:/data"]
    networks: { cluster: { ipv4_address: 172.30.70.14 } }
  node5:
    <<: *node
    volumes: ["node5:/data"]
    networks: { cluster: { ipv4_address: 172.30.70.15 } }
  node6:
    <<: *node
    volumes: ["node6:/data"]
    networks: { cluster: { ipv4_address: 172.30.70.16 } }

  # Joins the nodes the first time, and exits.
  create:
    image: larder
    healthcheck: { disable: true }
    restart: on-failure:10
    depends_on: [node1, node2, node3, node4, node5, node6]
    networks: [cluster]
    environment:
      REDISCLI_AUTH: ${LARDER_PASSWORD}
    command:
      - sh
      - -c
      - >-
        redis-cli -h node1 CLUSTER INFO | grep -q cluster_slots_assigned:16384 ||
        redis-cli --cluster create --cluster-yes --cluster-replicas 1
        172.30.70.11:6379 172.30.70.12:6379 172.30.70.13:6379
        172.30.70.14:6379 172.30.70.15:6379 172.30.70.16:6379

networks:
  cluster:
    ipam:
      config: [{ subnet: 172.30.70.0/24, ip_range: 172.30.70.128/25 }]

volumes: { node1: {}, node2: {}, node3: {}, node4: {}, node5: {}, node6: {} }
