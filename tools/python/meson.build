python = import('python').find_installation(required: false)
if not python.found()
  warning('Python cannot say where its packages go, so the one for pactfs will not be installed')
  subdir_done()
endif

python.install_sources(
  'pactfs/__init__.py',
  'pactfs/_apply.py',
  'pactfs/_buffers.py',
  'pactfs/_history.py',
  'pactfs/_library.py',
  'pactfs/_mount.py',
  'pactfs/_named.py',
  'pactfs/_transaction.py',
  'pactfs/py.typed',
  subdir: 'pactfs',
)
