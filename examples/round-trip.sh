#!/usr/bin/env bash
# Uploads a file as a new team package, downloads it again and compares the two, with no credential.
#
#   masv-proxy run --sandbox -- examples/round-trip.sh FILE
#
# Needs curl and jq. MASV_BASE_URL names a proxy that is already running.
set -euo pipefail

source_file=${1:?give the file to upload}
base=${MASV_BASE_URL:-http://localhost:8787}
chunk_size=$((5 * 1024 * 1024))
size=$(($(wc -c <"$source_file")))
chunks=$((size > 0 ? (size + chunk_size - 1) / chunk_size : 1))

api() {
  local reply
  reply=$(curl -sS --fail-with-body "$base$1" "${@:2}") || { echo "$reply" >&2 && return 1; }
  echo "$reply"
}

# File bytes go straight to storage, with the pre-signed request that a blueprint describes.
storage() {
  jq -r '"url = \(.url | @json)", "request = \(.method)",
    (.headers // {} | to_entries[] | "header = \("\(.key): \(.value)" | @json)")' <<<"$1" >"$request"
  curl -sS --fail --config "$request" "${@:2}"
}
request=$(mktemp)
trap 'rm -f "$request"' EXIT

team=${MASV_TEAM_ID:-$(api /v1/teams | jq -r '.[0].id')}
package=$(api "/v1/teams/$team/packages" -d '{"name":"Round trip","description":"","recipients":[]}' | jq -r .id)

created=$(api "/v1/packages/$package/files" -d "$(jq -n --arg name "${source_file##*/}" \
  '{kind: "file", name: $name, path: "", last_modified: (now | todate)}')")
file=/v1/packages/$package/files/$(jq -r .file.id <<<"$created")
upload=$(storage "$(jq .create_blueprint <<<"$created")" | sed -n 's:.*<UploadId>\(.*\)</UploadId>.*:\1:p' |
  jq -R '{upload_id: .}')

parts='[]'
for ((index = 0; index < chunks; index++)); do
  blueprint=$(api "$file?start=$index&count=1" -d "$upload" | jq '.[0]')
  etag=$(dd if="$source_file" bs="$chunk_size" skip="$index" count=1 2>/dev/null |
    storage "$blueprint" -H 'Content-Type:' --data-binary @- -D - -o /dev/null | tr -d '\r' | sed -n 's/^[Ee][Tt]ag: //p')
  parts=$(jq --arg etag "$etag" '. + [{partNumber: (length + 1 | tostring), etag: $etag}]' <<<"$parts")
done
api "$file/finalize" -d "{\"size\":$size,\"chunk_size\":$chunk_size,\"file_extras\":$upload,\"chunk_extras\":$parts}" >/dev/null
api "/v1/packages/$package/finalize" -X POST >/dev/null

blueprint=$(api "$file/download")
storage "$blueprint" | cmp - "$source_file"
echo "Package $package: $size bytes went up in $chunks chunks and came back the same."
