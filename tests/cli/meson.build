# The tests compile these against the installed files. This puts them before the linters too.
static_library(
  'cli-clients',
  'layouts.c',
  'library.c',
  'library_apply.c',
  'library_nesting.c',
  dependencies: client,
)

executable(
  'pactfs_watched_fork',
  'watched_fork.c',
  objects: pactfs.extract_all_objects(recursive: false),
  link_args: '-Wl,--wrap=clone,--wrap=fork,--wrap=pthread_create,--wrap=pthread_join',
  dependencies: pactfs_dependencies,
)
