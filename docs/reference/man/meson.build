scdoc = find_program('scdoc', required: false, native: true)
if not scdoc.found()
  warning('scdoc is missing, so the manual pages will not be installed')
  subdir_done()
endif

foreach page : ['pactfs.1', 'libpactfs.3', 'fsck.pactfs.8', 'mkfs.pactfs.8', 'mount.pactfs.8']
  custom_target(
    page,
    input: page + '.scd',
    output: page,
    command: scdoc,
    feed: true,
    capture: true,
    install: true,
    install_dir: get_option('mandir') / 'man' + page.split('.')[-1],
  )
endforeach

foreach name : ['mount.fuse.pactfs.8', 'umount.fuse.pactfs.8']
  install_symlink(name, pointing_to: 'mount.pactfs.8', install_dir: get_option('mandir') / 'man8')
endforeach
