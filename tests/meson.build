if not get_option('tests')
  subdir_done()
endif

cmocka = dependency('cmocka')

subdir('crash')
subdir('pager')
subdir('fuzz')
subdir('bench')
subdir('cli')
subdir('plain')
subdir('txn')
subdir('snapshots')
subdir('fsck')
subdir('rescue')
