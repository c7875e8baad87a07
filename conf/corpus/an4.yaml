# CMU's AN4: spelt names, numbers and dates. Downloaded once, unless corpus.root is given.
_target_: adaptkit.data.an4
root: null
