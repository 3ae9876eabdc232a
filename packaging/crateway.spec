# Packs a tree that scripts/stage has filled.
%global debug_package %{nil}
%global __os_install_post %{nil}
%global _build_id_links none

Name: crateway
Version: %{crateway_version}
Release: 1
Summary: Kernel-bypass gateway between control software and FPGA boards
# Those of all the code in the programs. Crateway's own is under MIT OR Apache-2.0.
License: %{crateway_licences}
Requires(pre): shadow-utils
# Only the ZeroMQ front loads it.
Recommends: libzmq.so.5()(64bit)

%description
It speaks IPbus, E2Bus and EtherBone, and replaces ControlHub. This package holds
the daemon, the commands, the board emulators, and the C and C++ libraries.

%install
cp -a %{crateway_tree}/. %{buildroot}

%pre
getent group crateway >/dev/null || groupadd --system crateway
getent passwd crateway >/dev/null ||
    useradd --system --gid crateway --home-dir / --shell /sbin/nologin --comment "Crateway gateway" crateway

%post
[ ! -d /run/systemd/system ] || systemctl daemon-reload

%preun
if [ "$1" = 0 ] && [ -d /run/systemd/system ]; then
    systemctl disable --now crateway-epics.service
    systemctl disable --now crateway-opcua.service 2>/dev/null || :
    systemctl disable --now crateway.service
fi

%files
%defattr(-, root, root)
%dir /etc/crateway
%config(noreplace) /etc/crateway/gateway.toml
/usr/bin/crateway*
/usr/include/crateway.h*
/usr/lib64/libcrateway.*
/usr/lib64/libcrateway_uhal.so
/usr/lib64/cmake/crateway
/usr/lib64/pkgconfig/crateway.pc
/usr/lib/systemd/system/crateway*.service
/usr/lib/sysusers.d/crateway.conf
/usr/share/bash-completion/completions/crateway
/usr/share/fish/vendor_completions.d/crateway.fish
/usr/share/zsh/site-functions/_crateway
/usr/share/doc/crateway
%license /usr/share/licenses/crateway
/usr/share/man/man1/crateway*
