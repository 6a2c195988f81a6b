use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use crate::support::{Client, Running, Server, eventually, free_port};

/// A real nginx, as a proxy.
pub struct Nginx {
    pub port: u16,
    _process: Running,
}

impl Nginx {
    pub fn start(home: &Path, upstreams: &[String], locations: &str) -> Self {
        let servers: String =
            upstreams.iter().map(|address| format!("server {address};")).collect();
        Self::serving(home, |address| {
            format!(
                "upstream ourdav {{ {servers} }}
                 server {{ listen {address}; client_max_body_size 0;
                   proxy_http_version 1.1; proxy_request_buffering off;
                   proxy_set_header Host $http_host; proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
                   proxy_set_header X-Forwarded-Prefix $stripped; set $stripped '';
                   {locations} }}"
            )
        })
    }

    /// With nginx's defaults, but for what `http` says, which is given the address to listen on.
    pub fn serving(home: &Path, http: impl FnOnce(&str) -> String) -> Self {
        let port = free_port();
        let temporary: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path nginx-{kind};"))
            .concat();
        let settings = format!(
            "daemon off; master_process off; pid nginx.pid; error_log nginx.log warn; events {{}}
             http {{ access_log off; {temporary} {} }}",
            http(&format!("127.0.0.1:{port}"))
        );
        std::fs::write(home.join("nginx.conf"), settings).unwrap();
        let _process = Running::start(Command::new("nginx").arg("-p").arg(home).args([
            "-e",
            "nginx.log",
            "-c",
            "nginx.conf",
        ]));
        eventually("nginx to listen", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { port, _process }
    }
}

#[test]
#[ignore = "needs nginx"]
fn a_prefix_that_nginx_strips_comes_back_in_hrefs() {
    let server = Server::with(&["root", "--trusted-proxy", "127.0.0.1"]);
    let location = "location /files/ { set $stripped /files; proxy_pass http://ourdav/; }";
    let nginx = Nginx::start(server.home(), &[format!("127.0.0.1:{}", server.port)], location);
    let dav = Client::new(nginx.port).login("ann", "pass:one");
    dav.make(&["/files/a"]);
    dav.rename("/files/a", "/files/b").expect(201);
    assert_eq!(dav.list("/files/", "1"), ["/files/b"]);
}
