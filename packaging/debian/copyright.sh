#!/bin/sh
# copyright.sh HOME NODE: prints the package's copyright file, with the licence of everything that it bundles.
set -eu
home=$1 node=$2

section() {
  printf '\n==== %s ====\n\n' "$1"
  cat "$2"
}

missing() {
  echo "The licence of $1 was not found, and the package may not carry it without. $2" >&2
  exit 1
}

cat "$home/LICENSE"
printf '\nOn Debian, that licence is in /usr/share/common-licenses/GPL-2. What follows is bundled in /usr/lib/tfoctl.\n'
printf 'The Apache License 2.0, which some of it uses, is in /usr/share/common-licenses/Apache-2.0.\n'

prefix=$(dirname "$(dirname "$node")")
for licence in "$prefix/share/doc/nodejs/LICENSE" "$prefix/LICENSE" ""; do [ ! -f "$licence" ] || break; done
[ -n "$licence" ] || missing "$node" "Build with Node from nodejs.org or NodeSource."
section "Node.js $("$node" --version)" "$licence"

cd "$home"
find node_modules -name package.json | grep -E '(^|/)node_modules/(@[^/]+/)?[^/@]+/package.json$' | sort |
  while read -r manifest; do
    folder=${manifest%/*}
    # koffi's binaries come as packages of their own, under its licence.
    case $folder in */@koromix/koffi-*) source=node_modules/koffi ;; *) source=$folder ;; esac
    licence=$(find "$source" -maxdepth 1 -iname 'licen[cs]e*' | sort | head -n 1)
    [ -n "$licence" ] || missing "$folder" "Ask its authors for the text."
    section "$("$node" -p "const { name, version } = require('./$manifest'); name + ' ' + version")" "$licence"
  done
