"""The other servers. Each has its cheapest password check, and no access log."""

import base64
import hashlib
from pathlib import Path

from servers import LOGIN, PASSWORD, USER, Command


def written(path: Path, text: str) -> str:
    path.write_text(text)
    return str(path)


def htpasswd(home: Path) -> str:
    digest = base64.b64encode(hashlib.sha1(PASSWORD.encode()).digest()).decode()
    return written(home / "users", f"{USER}:{{SHA}}{digest}\n")


def nginx_with(home: Path, http: str) -> list[str]:
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    folders = "".join(f"{kind}_temp_path {home}/{kind};" for kind in kinds)
    settings = f"""
        load_module /usr/lib/nginx/modules/ngx_http_dav_ext_module.so;
        daemon off; worker_processes auto; pid {home}/pid; events {{}}
        http {{ access_log off; keepalive_requests 100000000; client_max_body_size 0; {folders} {http} }}"""
    return ["nginx", "-e", f"{home}/errors", "-c", written(home / "conf", settings)]


def nginx(home: Path, port: int) -> list[str]:
    http = f"""
        sendfile on; tcp_nopush on; client_body_buffer_size 256k; dav_ext_lock_zone zone=locks:10m;
        server {{
          listen 127.0.0.1:{port}; root {home}/root; auth_basic dav; auth_basic_user_file {htpasswd(home)};
          dav_methods PUT DELETE MKCOL COPY MOVE; dav_ext_methods PROPFIND OPTIONS LOCK UNLOCK;
          dav_ext_lock zone=locks;
        }}"""
    return nginx_with(home, http)


def lighttpd(home: Path, port: int) -> list[str]:
    settings = f"""
        server.modules = ("mod_auth", "mod_authn_file", "mod_webdav")
        server.bind = "127.0.0.1"
        server.port = {port}
        server.document-root = "{home}/root"
        server.upload-dirs = ("{home}")
        server.max-keep-alive-requests = 65000
        auth.backend = "plain"
        auth.backend.plain.userfile = "{written(home / "users", f"{USER}:{PASSWORD}")}"
        auth.cache = ("max-age" => "600")
        auth.require = ("/" => ("method" => "basic", "realm" => "dav", "require" => "valid-user"))
        webdav.activate = "enable"
        webdav.sqlite-db-name = "{home}/webdav.db"
    """
    return ["lighttpd", "-D", "-f", written(home / "conf", settings)]


def apache(home: Path, port: int) -> list[str]:
    modules = [
        "mpm_event",
        "authz_core",
        "authz_user",
        "authn_core",
        "authn_file",
        "auth_basic",
        "dav",
        "dav_fs",
        "mime",
    ]
    loads = "".join(f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n" for name in modules)
    settings = f"""{loads}
        ServerName localhost
        Listen 127.0.0.1:{port}
        PidFile {home}/pid
        ErrorLog {home}/errors
        User www-data
        Group www-data
        TypesConfig /etc/mime.types
        DocumentRoot {home}/root
        DavLockDB {home}/locks
        EnableSendfile On
        MaxKeepAliveRequests 0
        LimitRequestBody 0
        <Directory {home}/root>
          Dav On
          AuthType Basic
          AuthName dav
          AuthUserFile {htpasswd(home)}
          Require valid-user
        </Directory>
    """
    return ["apache2", "-DFOREGROUND", "-f", written(home / "conf", settings)]


def dufs(home: Path, port: int) -> list[str]:
    login = f"{USER}:{PASSWORD}@/:rw"
    return ["dufs", f"{home}/root", "-A", "-b", "127.0.0.1", "-p", str(port), "--log-format=", "-a", login]


def rclone(home: Path, port: int) -> list[str]:
    options = ["--config=", f"--addr=127.0.0.1:{port}", f"--htpasswd={htpasswd(home)}"]
    return ["rclone", "serve", "webdav", f"{home}/root", *options]


def dav_server(home: Path, port: int) -> list[str]:
    return ["stock-dav-server", f"{home}/root", str(port), LOGIN]


def bare_store(home: Path, port: int, work: str = "chunks") -> list[str]:
    """It only takes uploads, so it is in no race."""
    return ["bare-store", str(port), f"{home}/root", work]


PEERS: dict[str, Command] = {
    "nginx": nginx,
    "lighttpd": lighttpd,
    "apache": apache,
    "dufs": dufs,
    "rclone": rclone,
    "dav-server": dav_server,
}
