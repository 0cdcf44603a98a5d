# The tests compile these against the installed files. This puts them before the linters too.
static_library(
  'cli-clients',
  'layouts.c',
  'library.c',
  'library_apply.c',
  'library_nesting.c',
  dependencies: client,
)
