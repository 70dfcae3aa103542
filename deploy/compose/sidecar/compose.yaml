# An app beside its proxy. Put your own app in place of the example.
#
#   mkdir -m 700 secrets
#   Save the API key as secrets/masv_api_key, mode 644: the container's user must read it.
#   docker compose up --build
services:
  masv-proxy:
    build: ../../..
    image: masv-proxy
    environment:
      MASV_API_KEY_FILE: /run/secrets/masv_api_key
    secrets: [masv_api_key]
    volumes: ["state:/var/lib/masv-proxy"]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 30s
    restart: unless-stopped

  app:
    image: curlimages/curl:8.11.1
    command: ["-sS", "http://127.0.0.1:8787/v1/teams"]
    # The two share a loopback interface, so nothing else can reach the proxy.
    network_mode: service:masv-proxy
    environment:
      MASV_BASE_URL: http://127.0.0.1:8787
    depends_on:
      masv-proxy: { condition: service_healthy }

secrets:
  masv_api_key: { file: secrets/masv_api_key }

volumes:
  state:
