executable(
  'pactfs_preempted',
  'preempted.c',
  objects: pactfs.extract_all_objects(recursive: false),
  link_args: '-Wl,--wrap=clock_gettime',
  dependencies: pactfs_dependencies,
)
