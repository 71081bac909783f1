# One durable server: docker compose -f deploy/compose.yaml up --build
services:
  larder:
    build: ..
    image: larder
    command: redis-server --appendonly yes --maxmemory 75%
    # Without a password, the port stays on this machine.
    ports:
      - 127.0.0.1:6379:6379
    volumes:
      - data:/data
    mem_limit: 1g
    # Time for the last save, after which the server is killed.
    stop_grace_period: 1m
    restart: unless-stopped
    user: "999:999"
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

volumes:
  data:
