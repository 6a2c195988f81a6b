//! An HTTP/1.1 client that sends exactly what it is told, wrong or not.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use base64::Engine;

#[derive(Clone)]
pub struct Client {
    port: u16,
    headers: Vec<(String, String)>,
}

#[derive(Clone)]
pub struct Request {
    client: Client,
    line: String,
    body: Vec<u8>,
}

pub struct Reply {
    pub status: u16,
    /// As spelled on the wire.
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Client {
    pub fn new(port: u16) -> Self {
        Self { port, headers: Vec::new() }.with("Host", format!("127.0.0.1:{port}"))
    }

    /// Sends this header with every request, in place of any earlier value.
    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.retain(|(other, _)| !other.eq_ignore_ascii_case(name));
        self.headers.push((name.to_owned(), value.to_string()));
        self
    }

    /// The same client with the same `Host`, as a balancer would send it to another node.
    pub fn on(&self, port: u16) -> Self {
        Self { port, headers: self.headers.clone() }
    }

    pub fn login(self, name: &str, password: &str) -> Self {
        self.basic(format!("{name}:{password}").as_bytes())
    }

    pub fn basic(self, pair: &[u8]) -> Self {
        self.with(
            "Authorization",
            format!("Basic {}", base64::prelude::BASE64_STANDARD.encode(pair)),
        )
    }

    pub fn request(&self, method: &str, path: &str) -> Request {
        Request { client: self.clone(), line: format!("{method} {path}"), body: Vec::new() }
    }

    pub fn get(&self, path: &str) -> Request {
        self.request("GET", path)
    }

    pub fn put(&self, path: &str, content: impl AsRef<[u8]>) -> Request {
        self.request("PUT", path).body(content)
    }

    pub fn delete(&self, path: &str) -> Request {
        self.request("DELETE", path)
    }

    pub fn copy(&self, from: &str, to: &str) -> Request {
        self.request("COPY", from)
            .with("Destination", format!("http://127.0.0.1:{}{to}", self.port))
    }

    pub fn rename(&self, from: &str, to: &str) -> Request {
        Request { line: format!("MOVE {from}"), ..self.copy(from, to) }
    }

    /// A PROPFIND of the given properties, or with none, without a body.
    pub fn propfind(&self, path: &str, depth: &str, properties: &str) -> Request {
        let request = self.request("PROPFIND", path).with("Depth", depth);
        match properties {
            "" => request,
            _ => {
                request.body(format!("<propfind xmlns='DAV:'><prop>{properties}</prop></propfind>"))
            }
        }
    }

    pub fn proppatch(&self, path: &str, properties: &str) -> Request {
        let set = format!("<D:set><D:prop>{properties}</D:prop></D:set>");
        self.request("PROPPATCH", path)
            .body(format!("<D:propertyupdate xmlns:D='DAV:'>{set}</D:propertyupdate>"))
    }

    pub fn lock(&self, path: &str, scope: &str) -> Request {
        self.request("LOCK", path).with("Depth", 0).with("Timeout", "Second-600").body(format!(
            "<lockinfo xmlns='DAV:'><lockscope><{scope}/></lockscope><locktype><write/></locktype>\
             <owner><href>me</href></owner></lockinfo>"
        ))
    }

    pub fn unlock(&self, path: &str, token: &str) -> Request {
        self.request("UNLOCK", path).with("Lock-Token", token)
    }

    /// Makes collections, which end in a slash, and files that hold their own path.
    #[track_caller]
    pub fn make(&self, paths: &[&str]) {
        for path in paths {
            if path.ends_with('/') { self.request("MKCOL", path) } else { self.put(path, path) }
                .expect(201);
        }
    }

    #[track_caller]
    pub fn holds(&self, path: &str, content: impl AsRef<[u8]>) {
        let found = self.get(path).expect(200);
        assert!(found.body == content.as_ref(), "{path} holds {:.80}", found.text());
    }

    /// The decoded, sorted hrefs below a collection.
    #[track_caller]
    pub fn list(&self, path: &str, depth: &str) -> Vec<String> {
        let mut hrefs = self.propfind(path, depth, "").expect(207).hrefs().split_off(1);
        hrefs.retain(|href| href != "/~disk/");
        hrefs.sort();
        hrefs
    }
}

impl Request {
    pub fn with(self, name: &str, value: impl ToString) -> Self {
        Self { client: self.client.with(name, value), ..self }
    }

    pub fn token(self, token: &str) -> Self {
        self.with("If", format!("({token})"))
    }

    pub fn body(self, body: impl AsRef<[u8]>) -> Self {
        Self { body: body.as_ref().to_vec(), ..self }.with("Content-Length", body.as_ref().len())
    }

    pub fn chunked(self, pieces: &[&str]) -> Self {
        let chunks =
            pieces.iter().chain(&[""]).map(|piece| format!("{:x}\r\n{piece}\r\n", piece.len()));
        Self { body: chunks.collect::<String>().into(), ..self }
            .with("Transfer-Encoding", "chunked")
    }

    /// Sends the head and the first `count` bytes of the body.
    pub fn begin(&self, count: usize) -> io::Result<Exchange> {
        self.begin_on(TcpStream::connect(("127.0.0.1", self.client.port))?, count)
    }

    /// Sends all of it, and leaves the answer unread.
    pub fn begin_whole(&self) -> Exchange {
        self.begin(self.body.len()).unwrap()
    }

    /// Sends it over a connection that is kept alive.
    pub fn send_on(&self, wire: &TcpStream) -> Reply {
        self.begin_on(wire.try_clone().unwrap(), self.body.len()).unwrap().reply().unwrap()
    }

    fn begin_on(&self, mut wire: TcpStream, count: usize) -> io::Result<Exchange> {
        wire.set_read_timeout(Some(Duration::from_secs(120)))?;
        let headers =
            self.client.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n"));
        let head = format!("{} HTTP/1.1\r\n{}\r\n", self.line, headers.collect::<String>());
        wire.write_all(&[head.as_bytes(), &self.body[..count]].concat())?;
        let (rest, is_head) = (self.body[count..].to_vec(), self.line.starts_with("HEAD "));
        Ok(Exchange { wire: BufReader::new(wire), rest, is_head })
    }

    /// Returns once the server has checked the request and asks for its body.
    pub fn admitted(self) -> Exchange {
        let mut exchange = self.with("Expect", "100-continue").begin(0).unwrap();
        assert_eq!(exchange.reply().unwrap().status, 100);
        exchange
    }

    pub fn try_send(&self) -> io::Result<Reply> {
        self.begin(self.body.len())?.reply()
    }

    #[track_caller]
    pub fn send(&self) -> Reply {
        self.try_send().unwrap()
    }

    #[track_caller]
    pub fn expect(&self, status: u16) -> Reply {
        let reply = self.send();
        assert_eq!(reply.status, status, "{:.200}: {:.500}", self.line, reply.text());
        reply
    }

    /// Expects a refusal whose body names the cause.
    #[track_caller]
    pub fn refused(&self, status: u16, cause: &str) {
        super::assert_contains(&self.expect(status).text(), cause);
    }
}

/// A request under way.
pub struct Exchange {
    pub wire: BufReader<TcpStream>,
    rest: Vec<u8>,
    is_head: bool,
}

impl Exchange {
    pub fn send_more(&mut self, count: usize) {
        self.wire.get_mut().write_all(self.rest.drain(..count).as_slice()).unwrap();
    }

    pub fn unsent(&self) -> usize {
        self.rest.len()
    }

    pub fn finish(mut self) -> Reply {
        self.send_more(self.rest.len());
        self.reply().unwrap()
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        match self.wire.read_line(&mut line)? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(line.trim_end().to_owned()),
        }
    }

    fn bytes(&mut self, count: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.wire.read_exact(&mut bytes).map(|()| bytes)
    }

    pub fn reply(&mut self) -> io::Result<Reply> {
        let status = self.line()?[9..12].parse().unwrap();
        let mut reply = Reply { status, headers: Vec::new(), body: Vec::new() };
        while let Some((name, value)) = self.line()?.split_once(':') {
            reply.headers.push((name.to_owned(), value.trim().to_owned()));
        }
        if self.is_head {
            return Ok(reply);
        }
        if let Some(length) = reply.find_header("Content-Length") {
            reply.body = self.bytes(length.parse().unwrap())?;
        }
        while reply.find_header("Transfer-Encoding").is_some()
            && let length @ 1.. = usize::from_str_radix(&self.line()?, 16).unwrap()
        {
            reply.body.extend(self.bytes(length)?);
            self.line()?;
        }
        Ok(reply)
    }
}

impl Reply {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    pub fn find_header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|(other, _)| other.eq_ignore_ascii_case(name))
            .map(|(_, value)| &**value)
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> String {
        self.find_header(name)
            .unwrap_or_else(|| panic!("no {name} in {:?}", self.headers))
            .to_owned()
    }

    #[track_caller]
    pub fn token(&self) -> String {
        self.header("Lock-Token")
    }
}
