if not get_option('tests')
  subdir_done()
endif

cmocka = dependency('cmocka')

subdir('crash')
subdir('pager')
subdir('bench')
subdir('cli')
