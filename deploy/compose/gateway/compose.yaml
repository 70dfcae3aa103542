# A LAN gateway with its state in Redis. Put your own networks in ../../../config/gateway.toml first.
#
#   mkdir -m 700 secrets
#   openssl rand -hex 32 > secrets/store_key
#   openssl rand -hex 32 > secrets/redis_password
#   Save the API key as secrets/masv_api_key. All three need mode 644: the containers' users must read them.
#   docker compose up --build
services:
  masv-proxy:
    build: ../../..
    image: masv-proxy
    environment:
      MASV_PROXY_CONFIG: /etc/masv-proxy/gateway.toml
      MASV_PROXY_ADMIN_LISTEN: 0.0.0.0:9787
      # The names under which callers reach the gateway: on the LAN, and from another service.
      MASV_PROXY_ALLOWED_HOSTS: masv.lan,masv-proxy
      MASV_PROXY_STORE: redis://redis:6379
      MASV_PROXY_STORE_KEY_FILE: /run/secrets/store_key
      MASV_PROXY_STORE_PASSWORD_FILE: /run/secrets/redis_password
    secrets: [masv_api_key, store_key, redis_password]
    # The directory, not the file, so that an editor's save is seen and reloaded.
    # Temporary files go to the image's own volume.
    volumes: ["../../../config:/etc/masv-proxy:ro"]
    # IPv4 only: Docker would relay IPv6 callers under an address of its own. Metrics are for the host alone.
    ports: ["0.0.0.0:8787:8787", "127.0.0.1:9787:9787"]
    networks: [default, store]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # files.memory is 128 MiB of this.
    mem_limit: 512m
    stop_grace_period: 35s
    restart: unless-stopped
    depends_on: [redis]

  redis:
    image: redis:7.4-alpine
    user: redis
    command:
      - sh
      - -c
      - exec redis-server --appendonly yes --requirepass "$$(cat /run/secrets/redis_password)"
    secrets: [redis_password]
    volumes: ["redis:/data"]
    networks: [store]
    read_only: true
    cap_drop: [ALL]
    restart: unless-stopped

networks:
  store: { internal: true }

secrets:
  masv_api_key: { file: secrets/masv_api_key }
  store_key: { file: secrets/store_key }
  redis_password: { file: secrets/redis_password }

volumes:
  redis:
