fs_check_sources = files(
  'accounts.c',
  'backlinks.c',
  'changes.c',
  'census.c',
  'check.c',
  'damaged_tree.c',
  'fill.c',
  'findings.c',
  'hierarchy.c',
  'inode_findings.c',
  'items.c',
  'pages.c',
  'rewrite.c',
  'rootless.c',
  'saves.c',
  'scan.c',
  'scrub.c',
  'scrub_findings.c',
  'scrub_walk.c',
  'shares.c',
  'survey.c',
  'versions.c',
)

fs_check = declare_dependency(
  link_with: static_library('fs_check', fs_check_sources, dependencies: fs),
  dependencies: fs,
)
