txn_sources = files(
  'borrowing.c',
  'claims.c',
  'commit.c',
  'deadlock.c',
  'inheritance.c',
  'lock.c',
  'locking.c',
  'nesting.c',
  'optimistic.c',
  'overlay.c',
  'overtaking.c',
  'stamps.c',
  'timestamp.c',
  'txn.c',
  'workspace.c',
)

txn = declare_dependency(
  link_with: static_library('txn', txn_sources, dependencies: pager),
  dependencies: pager,
)
