#!/usr/bin/env bash
# Build the image and use it, with no Docker engine and no image registry.
# Usage, as root on Debian with buildah, debootstrap and micromamba: docker/check.sh [FOLDER]
# The results stay in FOLDER (default: docker-out), so that the pictures can be looked at.
set -euo pipefail

checkout=$(realpath "$(dirname "$0")/..")
results=$(realpath -m "${1:-docker-out}")
for tool in buildah debootstrap micromamba; do
    command -v $tool >/dev/null || { echo "Install $tool first." >&2; exit 1; }
done
scratch=$(mktemp -d)
trap 'rm -rf --one-file-system "$scratch"' EXIT
buildah() { command buildah --root "$scratch/store" --runroot "$scratch/run" --storage-driver vfs "$@"; }

echo "== A stand-in base: minimal Debian, with this machine's micromamba and certificates"
certificates=/etc/ssl/certs/ca-certificates.crt
debootstrap --variant=minbase bookworm "$scratch/root" >/dev/null
install "$(command -v micromamba)" "$scratch/root/usr/local/bin/"
install -D -m 644 $certificates "$scratch/root$certificates"
base=$(buildah from scratch)
buildah add --quiet "$base" "$scratch/root" /
buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$base"
buildah commit --quiet --rm "$base" stand-in

echo "== The image"
buildah build --isolation chroot --pull-never --format docker --build-arg BASE=stand-in \
    --tag fem-oed --file "$checkout/docker/Dockerfile" "$checkout"
container=$(buildah from --pull-never fem-oed)

# run UID COMMAND...: as that user ("image" for the image's own), on a folder that only it owns.
run() {
    local folder=$results/$1 uid=${1/image/1000} user=()
    [[ $1 == image ]] || user=(--user "$1:$1")
    install -d -o "$uid" -g "$uid" "$folder"
    buildah run --isolation chroot "${user[@]}" --volume "$folder:/work" "$container" -- \
        timeout 600 "${@:2}"
}
drawn() { run "$1" sh -c "test -n \"\$(find $2 -name sensors.png -size +10k -newer started)\""; }

echo "== Not root, and no Mesa but the environment's"
run image sh -c 'test "$(id -u)" != 0 && ! find /usr -name "libEGL*" -o -name "lib*Mesa*" | grep .'

echo "== The default command"
read -ra default <<<"$(buildah inspect --type image --format '{{range .Docker.Config.Cmd}}{{.}} {{end}}' fem-oed)"
run image touch started
run image "${default[@]}"
drawn image .

echo "== A case on two ranks, as a user with no account"
run 4321 touch started
run image sh -c 'rm -rf "$HOME"/.cache/* "$HOME"/.config' # docker run would start afresh
run 4321 sh -c 'rm -rf case && fem-oed init case'
run 4321 mpirun -n 2 fem-oed place case/case.toml --out placed
drawn 4321 placed
run 4321 grep -q data:image/png placed/report.html

echo "Passed. The results are in $results."
