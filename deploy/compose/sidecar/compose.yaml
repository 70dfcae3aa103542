# Apps beside their proxy, in three ways. Keep the one that fits, and put your own app in place of curl.
#
#   mkdir -m 700 secrets && mkdir -m 755 secrets/mounted
#   Save the API key as secrets/mounted/masv_api_key, mode 644: the container's user must read it.
#   docker compose up --build
x-hardened: &hardened
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-app: &app
  <<: *hardened
  image: curlimages/curl:8.11.1
  network_mode: service:network
  depends_on:
    masv-proxy: { condition: service_healthy }

services:
  # All share this container's loopback interface, so nothing else can reach the proxy. If the
  # proxy held the network, each restart of the proxy would leave the apps without one.
  network:
    <<: *hardened
    image: busybox:1.37
    command: [sleep, inf]
    init: true
    user: "65532"
    # For app-with-host-alias. The containers that join this network get its hosts file.
    extra_hosts: ["api.massive.app:127.0.0.1"]
    sysctls: { net.ipv4.ip_unprivileged_port_start: 443 }
    restart: unless-stopped

  # A new volume belongs to root, and the proxy must write to it.
  trust-owner:
    <<: *hardened
    image: busybox:1.37
    command: [chown, "65532:65532", /run/masv-trust]
    cap_add: [CHOWN]
    network_mode: none
    volumes: ["trust:/run/masv-trust"]

  masv-proxy:
    <<: *hardened
    build: ../../..
    image: masv-proxy
    network_mode: service:network
    environment:
      MASV_API_KEY_FILE: /run/secrets/masv_api_key
      MASV_PROXY_LISTEN: 127.0.0.1:8787,tls:127.0.0.1:443
      MASV_PROXY_INTERCEPT: "true"
      MASV_PROXY_INTERCEPT__EXPORT_DIR: /run/masv-trust
    # The key's directory is mounted, because a mounted file keeps its old contents when it is replaced by a rename.
    volumes: ["./secrets/mounted:/run/secrets:ro", "state:/var/lib/masv-proxy", "trust:/run/masv-trust"]
    depends_on:
      network: { condition: service_started }
      trust-owner: { condition: service_completed_successfully }
    # files.memory is 128 MiB of this.
    mem_limit: 256m
    stop_grace_period: 35s
    restart: unless-stopped

  # An app that has a setting for MASV's URL.
  app:
    <<: *app
    command: ["-sS", "http://127.0.0.1:8787/v1/teams"]
    environment:
      MASV_BASE_URL: http://127.0.0.1:8787

  # An unchanged app that honours HTTPS_PROXY. docs/legacy-apps.md has the variables of other runtimes.
  app-with-proxy-variables:
    <<: *app
    command: ["-sS", "-H", "X-API-KEY: dummy", "https://api.massive.app/v1/teams"]
    environment:
      HTTPS_PROXY: http://127.0.0.1:8787
      CURL_CA_BUNDLE: /run/masv-trust/bundle.pem
    volumes: ["trust:/run/masv-trust:ro"]

  # An unchanged app that ignores proxies.
  app-with-host-alias:
    <<: *app
    command: ["-sS", "-H", "X-API-KEY: dummy", "https://api.massive.app/v1/teams"]
    environment:
      CURL_CA_BUNDLE: /run/masv-trust/bundle.pem
    volumes: ["trust:/run/masv-trust:ro"]

volumes:
  state:
  trust:
