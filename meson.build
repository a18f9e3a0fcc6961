project(
  'traceratio',
  'c',
  'cython',
  meson_version: '>=1.2',
  default_options: ['buildtype=release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)

install_subdir('src/traceratio', install_dir: py.get_install_dir(), exclude_directories: ['_core'])
subdir('src/traceratio/_core')
