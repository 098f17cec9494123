#!/bin/sh
# Makes this folder's files again. KenLM's lmplz, build_binary and query must be on the PATH,
# compiled with a maximum order of at least 8.
set -e
cd "$(dirname "$0")"
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
head -n 14 ../../../examples/corpus.txt > "$work/text"
{ head -n 8 "$work/text"; head -n 12 ../../../examples/test.txt; } > sentences.txt
rm -f scores.tsv

estimate() { lmplz -S 50M -T "$work" --discount_fallback -o "$@" < "$work/text"; }
build() {
    name=$1
    shift
    build_binary -S 50M -T "$work" "$@" "$name.bin"
    printf '%s\t' "$name" >> scores.tsv
    query -v word "$name.bin" < sentences.txt | sed 's/[^	]*=//g; s/	$//' >> scores.tsv
    echo >> scores.tsv
}

for order in 1 2 3 8; do estimate $order > "$work/$order.arpa"; done
estimate 4 > model.arpa
estimate 4 --prune 0 0 1 > "$work/pruned.arpa"
# As in SRILM's models, some n-grams lack their suffix, and there is no <unk>.
grep -v -e '	<unk>	' -e '	tomorrow </s>	' -e '	oslo tomorrow </s>	' -e '	this week </s>	' model.arpa |
    awk -F = '/^ngram [12]=/ { $2 -= 1 } /^ngram 3=/ { $2 -= 2 } 1' OFS== > "$work/gaps.arpa"

build probing model.arpa
build rest -r "$work/1.arpa $work/2.arpa $work/3.arpa" model.arpa
build trie trie model.arpa
build quantised -q 4 -b 3 trie model.arpa
build array -a 22 trie model.arpa
build quantised-array -a 255 -q 5 trie model.arpa
build probing-unspelled -v -p 1.1 model.arpa
build trie-unspelled -v trie model.arpa
build probing-order2 "$work/2.arpa"
build trie-order2 -a 8 -q 4 trie "$work/2.arpa"
build probing-order8 "$work/8.arpa"
build trie-order8 -a 8 trie "$work/8.arpa"
build probing-pruned -p 3 "$work/pruned.arpa"
build probing-gaps -u -7 "$work/gaps.arpa"
build trie-gaps trie "$work/gaps.arpa"
