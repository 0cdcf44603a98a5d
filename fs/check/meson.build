fs_check_sources = files(
  'accounts.c',
  'backlinks.c',
  'branches.c',
  'census.c',
  'check.c',
  'damaged_tree.c',
  'findings.c',
  'hierarchy.c',
  'inode_findings.c',
  'items.c',
  'marks.c',
  'pages.c',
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
