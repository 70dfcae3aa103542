# A LAN gateway with its state in Redis. Put your own networks in ../../../config/gateway.toml first.
#
#   mkdir -m 700 secrets && mkdir -m 755 secrets/mounted
#   openssl rand -hex 32 > secrets/mounted/store_key
#   openssl rand -hex 32 > secrets/mounted/redis_password
#   Save the API key as secrets/mounted/masv_api_key. All three need mode 644: the containers' users must read them.
#   docker compose up --build
services:
  masv-proxy:
    build: ../../..
    image: masv-proxy
    environment:
      MASV_PROXY_CONFIG: /etc/masv-proxy/gateway.toml
      MASV_PROXY_ADMIN_LISTEN: unix:/run/masv-admin/admin.sock
      # The names under which callers reach the gateway: on the LAN, and from another service.
      MASV_PROXY_ALLOWED_HOSTS: masv.lan,masv-proxy
      MASV_PROXY_STORE: redis://redis:6379
      MASV_PROXY_STORE_KEY_FILE: /run/secrets/store_key
      MASV_PROXY_STORE_PASSWORD_FILE: /run/secrets/redis_password
    # These are directories, because a mounted file keeps its old contents when it is replaced by a rename.
    # Temporary files go to the image's own volume.
    volumes:
      - ../../../config:/etc/masv-proxy:ro
      - ./secrets/mounted:/run/secrets:ro
      - admin:/run/masv-admin
    # IPv4 only: Docker would relay IPv6 callers under an address of its own.
    ports: ["0.0.0.0:8787:8787"]
    networks: [default, store]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # files.memory is 128 MiB of this.
    mem_limit: 512m
    stop_grace_period: 35s
    restart: unless-stopped
    depends_on: [redis]

  # The status page and the metrics are for the host alone, at http://127.0.0.1:9787. A port of the proxy's own
  # would be open to each container on its networks, and would not show the host as the operator.
  admin-port:
    image: alpine/socat:1.8.0.0
    command: ["TCP-LISTEN:9787,fork,reuseaddr", "UNIX-CONNECT:/run/masv-admin/admin.sock"]
    user: "65532"
    volumes: ["admin:/run/masv-admin"]
    ports: ["127.0.0.1:9787:9787"]
    networks: [admin]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    init: true
    restart: unless-stopped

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
  admin: {}

secrets:
  redis_password: { file: secrets/mounted/redis_password }

volumes:
  redis:
  admin:
    driver_opts: { type: tmpfs, device: tmpfs, o: "uid=65532,mode=0700,size=64k" }
