"""The other servers. Each has its cheapest password check."""

import base64
import hashlib
from pathlib import Path

from servers import PASSWORD, USER, Command, certificate, written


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


def nginx(home: Path, port: int, listening: str = "", more: str = "") -> list[str]:
    http = f"""
        sendfile on; tcp_nopush on; client_body_buffer_size 256k; dav_ext_lock_zone zone=locks:10m;
        server {{
          listen 127.0.0.1:{port} {listening}; {more}
          root {home}/root; auth_basic dav; auth_basic_user_file {htpasswd(home)};
          dav_methods PUT DELETE MKCOL COPY MOVE; dav_ext_methods PROPFIND OPTIONS LOCK UNLOCK;
          dav_ext_lock zone=locks;
        }}"""
    return nginx_with(home, http)


def nginx_at_home(home: Path, port: int) -> list[str]:
    cert, key = certificate(home)
    more = f"ssl_protocols TLSv1.3; ssl_certificate {cert}; ssl_certificate_key {key}; access_log {home}/access;"
    return nginx(home, port, "ssl", more)


def lighttpd(home: Path, port: int, more: str = "") -> list[str]:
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
        {more}
    """
    return ["lighttpd", "-D", "-f", written(home / "conf", settings)]


def lighttpd_at_home(home: Path, port: int) -> list[str]:
    cert, key = certificate(home)
    more = f"""
        server.modules += ("mod_openssl", "mod_accesslog")
        accesslog.filename = "{home}/access"
        ssl.engine = "enable"
        ssl.pemfile = "{cert}"
        ssl.privkey = "{key}"
    """
    return lighttpd(home, port, more)


def apache_at_home(home: Path, port: int) -> list[str]:
    cert, key = certificate(home)
    logins = ["authz_core", "authz_user", "authn_core", "authn_file", "auth_basic"]
    modules = ["mpm_event", *logins, "dav", "dav_fs", "mime", "ssl"]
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
        CustomLog {home}/access "%h %u %t %r %>s %b"
        SSLEngine On
        SSLCertificateFile {cert}
        SSLCertificateKeyFile {key}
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


PEERS: dict[str, Command] = {
    "nginx-home": nginx_at_home,
    "lighttpd-home": lighttpd_at_home,
    "apache-home": apache_at_home,
    "nginx": nginx,
    "lighttpd": lighttpd,
}
