fs_check_sources = files(
  'accounts.c',
  'census.c',
  'check.c',
  'graft.c',
  'items.c',
  'names.c',
  'notes.c',
  'pages.c',
  'pairs.c',
  'report.c',
  'rewrite.c',
  'rootless.c',
  'saves.c',
  'scan.c',
  'shares.c',
  'snapshots.c',
  'survey.c',
)

fs_check = declare_dependency(
  link_with: static_library('fs_check', fs_check_sources, dependencies: fs),
  dependencies: fs,
)
