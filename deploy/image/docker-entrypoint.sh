#!/bin/sh
# The image's entry point. It has the official image's file name, as wrapper scripts call it by that.
set -eu

case ${1-} in
  '' | -* | *.conf) set -- redis-server "$@" ;;
esac

# Anything but a server runs as it was asked for.
case ${1##*/} in
  larder | redis-server | redis-sentinel) ;;
  *) exec "$@" ;;
esac

# Saved data is private, unless the container was given a mask of its own.
[ "$(umask)" != 0022 ] || umask 0077

[ "$(id -u)" = 0 ] || exec "$@"

# A read-only file there, such as a mounted configuration, must not stop the start.
find /data ! -user redis -execdir chown --no-dereference redis:redis {} + ||
  echo "Some files in /data could not be given to the user redis" >&2

if ! as-redis true; then
  echo "Can't switch to the user redis: allow SETUID and SETGID, or run as user 999:999" >&2
  exit 1
fi
exec as-redis "$@"
