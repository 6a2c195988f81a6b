//! Holds the direct way to hyper's: the same bytes in must give the same bytes out.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use axum::http::StatusCode;
use axum::http::header::*;
use futures_util::{FutureExt, StreamExt, stream};
use http_body_util::BodyExt;
use tokio::io::{AsyncWriteExt, DuplexStream};
use vfs_core::{Entry, Kind};

use super::*;
use crate::dav::headers::fields::{Description, Validators};
use crate::dav::methods::options::capabilities;
use crate::reply::WholeFile;

/// Tells all that it understood of a request, in an answer whose shape the path chooses.
#[derive(Clone, Default)]
struct Echo {
    requests: Arc<AtomicUsize>,
    considered: Arc<AtomicUsize>,
    followed: Arc<AtomicUsize>,
}

fn in_pieces(sizes: &'static [usize], last: Option<std::io::Error>) -> Body {
    let pieces = sizes.iter().map(|&size| Ok(vec![b'x'; size])).chain(last.map(Err));
    Body::from_stream(stream::iter(pieces).then(async |piece| {
        if piece.as_ref().map_or(true, |piece| piece.len() % 2 == 1) {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        piece
    }))
}

impl Answerer for Echo {
    type Precedent = (Parts, Bytes);

    async fn precedent(&self, head: &Parts, body: Bytes) -> Option<Self::Precedent> {
        self.considered.fetch_add(1, Relaxed);
        (!head.headers.contains_key("b")).then(|| (head.clone(), body))
    }

    async fn follow(&self, (head, body): &Self::Precedent, target: &str) -> Option<Reply> {
        if target == "/same" {
            return None;
        }
        self.followed.fetch_add(1, Relaxed);
        let mut head = Box::new(head.clone());
        head.uri = target.parse().unwrap();
        Some(self.answer(head, body.clone().into()).await)
    }

    async fn answer(&self, head: Box<Parts>, body: Body) -> Reply {
        const SIZES: &[usize] = &[10, 0, 20_000, 5, 16_000, 1000, 7];
        self.requests.fetch_add(1, Relaxed);
        let body = body.collect().await.map(|body| body.to_bytes()).ok();
        let heard = format!("{head:?} {:?}", body.map(|body| blake3::hash(&body)));
        let (status, length, body) = match head.uri.path() {
            "/options" => return capabilities().await.into(),
            path if path.starts_with("/file") => {
                let (media_type, content) = match &path[5..] {
                    "0" => ("image/png", String::new()),
                    "1" => ("text/html", heard),
                    _ => ("text/plain", heard.repeat(100)),
                };
                let validators = Validators::of(&Entry::new("", Kind::File));
                let description = Description { media_type, validators };
                let (content, spare) = (content.into(), head.headers);
                return Reply::File(WholeFile { description, content, spare });
            }
            "/empty" => (StatusCode::CREATED, None, Body::empty()),
            "/none" => (StatusCode::NO_CONTENT, None, Body::empty()),
            "/same" => (StatusCode::NOT_MODIFIED, None, heard.clone().into()),
            "/chunks" => (StatusCode::MULTI_STATUS, None, in_pieces(SIZES, None)),
            "/pieces" => (StatusCode::OK, Some(SIZES.iter().sum()), in_pieces(SIZES, None)),
            "/short" => (StatusCode::OK, Some(9), in_pieces(&[4, 3], None)),
            "/long" => (StatusCode::OK, Some(5), in_pieces(&[4, 3], None)),
            "/broken" => (StatusCode::OK, None, in_pieces(&[4], Some(std::io::Error::other("")))),
            _ => (StatusCode::OK, None, heard.clone().into()),
        };
        let mut response = crate::http::typed(status, "text/plain", body);
        let headers = response.headers_mut();
        headers.extend(length.map(|length: usize| (CONTENT_LENGTH, length.into())));
        headers.append("x-was-heard", blake3::hash(heard.as_bytes()).to_string().parse().unwrap());
        headers.append("x-was-heard", HeaderValue::from_static("twice"));
        response.into()
    }
}

/// Sends the pieces with a pause before each, and gives the answers without their dates.
async fn exchange<F: Future>(
    pieces: &[(Duration, &[u8])],
    serve: impl FnOnce(DuplexStream) -> F,
) -> String {
    let (client, stream) = tokio::io::duplex(1 << 20);
    let (mut reader, mut writer) = tokio::io::split(client);
    let send = async {
        for (pause, piece) in pieces {
            tokio::time::sleep(*pause).await;
            let _ = writer.write_all(piece).await;
        }
        writer.shutdown().await
    };
    let mut answers = Vec::new();
    let (_, _, read) = tokio::join!(send, serve(stream), reader.read_to_end(&mut answers));
    let text = read.map(|_| String::from_utf8_lossy(&answers)).unwrap();
    let undated = |line| if str::starts_with(line, "Date: ") { "Date" } else { line };
    text.split("\r\n").map(undated).collect::<Vec<_>>().join("\r\n")
}

async fn both_ways(pieces: &[(Duration, &[u8])]) -> [String; 2] {
    let (_stop, stopping) = watch::channel(());
    let by_hyper = |stream| {
        let rest = Rest { stream, unread: Vec::new(), has_answered: false };
        serve_with_hyper(rest, Echo::default().into(), stopping.clone())
    };
    let by_both = |stream| serve(stream, Echo::default(), &stopping);
    [exchange(pieces, by_both).await, exchange(pieces, by_hyper).await]
}

/// What has answered the requests before hyper is needed.
async fn direct_echo(pieces: &[(Duration, &[u8])]) -> Echo {
    let (echo, (_stop, stopping)) = (Echo::default(), watch::channel(()));
    exchange(pieces, async |stream| drop(direct::serve(stream, &echo, &stopping).await)).await;
    echo
}

async fn direct_answers(pieces: &[(Duration, &[u8])]) -> usize {
    direct_echo(pieces).await.requests.load(Relaxed)
}

fn at_once(text: &str) -> [(Duration, &[u8]); 1] {
    [(Duration::ZERO, text.as_bytes())]
}

fn spoil(request: &mut Vec<u8>, rng: &mut fastrand::Rng) {
    let at = rng.usize(..request.len());
    let other = rng.choice(*b"\r\n\t \x000:,\x7F\xFF").filter(|_| rng.bool());
    request.splice(at..=at, other);
}

fn cut_at_random<'a>(mut rest: &'a [u8], rng: &mut fastrand::Rng) -> Vec<(Duration, &'a [u8])> {
    let mut pieces = Vec::new();
    while !rest.is_empty() {
        let most = rng.choice([30, 5000, 200_000]).unwrap();
        let pause = Duration::from_millis(rng.choice([0, 0, 0, 1, 1, 5000]).unwrap());
        pieces.push((pause, rest.split_off(..rng.usize(1..most).min(rest.len())).unwrap()));
    }
    pieces
}

fn any_request(rng: &mut fastrand::Rng) -> Vec<u8> {
    let method = rng.choice(["GET", "HEAD", "PUT", "PROPFIND", "CONNECT"].repeat(2)[1..].to_vec());
    let paths = "/ /a%20b?c#d /é /options /empty /none /same /chunks /pieces * http://h/ // \
        /file0 /file1 /file1 /file1 /file1 /file1 /file2";
    let path = rng.choice(paths.split(' ').collect::<Vec<_>>()).unwrap();
    let length = rng.choice([0, 0, 0, 3, 4096, 20_000, 65_536, 65_537]).unwrap();
    let mut head = format!("{} {path} HTTP/1.1\r\nHost: h\r\n", method.unwrap());
    for _ in 0..rng.usize(..3) {
        let usual = ["Connection: Keep-Alive", "A: 1", "a:\t2 ", "B:", "C: é"];
        let rare = ["Connection: close", "Content-Length: 3", "Content-Length: +3", " folded"];
        let rarer = ["Transfer-Encoding: chunked", "Expect: 1", "Upgrade: h2c", "D : 1"];
        head += rng.choice([&usual.repeat(8)[..], &rare, &rarer].concat()).unwrap();
        head += "\r\n";
    }
    head.extend((length > 0).then(|| format!("Content-Length: {length}\r\n")));
    let mut request = (head + "\r\n").into_bytes();
    if rng.u8(..4) == 0 {
        spoil(&mut request, rng);
    }
    request.extend(b"0\r\n\r\nGET /smuggled HTTP/1.1\r\n\r\n".iter().cycle().take(length));
    request
}

#[tokio::test(start_paused = true)]
async fn any_requests_in_any_pieces_get_the_answers_of_hyper() {
    let mut answered = 0;
    for seed in 0..1500 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let bytes: Vec<_> = (0..rng.usize(1..5)).flat_map(|_| any_request(&mut rng)).collect();
        let pieces = cut_at_random(&bytes, &mut rng);
        let [ours, hypers] = both_ways(&pieces).await;
        assert!(ours == hypers, "seed {seed}:\n{ours:.2000}\n---\n{hypers:.2000}");
        answered += direct_answers(&pieces).await;
    }
    assert!(answered > 500, "only {answered} took the direct way");
}

#[tokio::test(start_paused = true)]
async fn requests_that_are_nearly_alike_get_the_answers_of_hyper() {
    let mut followed = 0;
    for seed in 0..1500 {
        let (mut rng, mut bytes) = (fastrand::Rng::with_seed(seed), Vec::new());
        let ends = ["A: 1\r\n\r\n", "A: 1\n\n", "B:\r\n\r\n", "Content-Length: 2\r\n\r\nxx"];
        let (end, usual) = (rng.choice(ends).unwrap(), rng.choice(["GET", "PROPFIND"]).unwrap());
        for _ in 0..6 {
            let method = rng.choice([usual, usual, usual, "GET", "HEAD", "PUT"]).unwrap();
            let path = rng.choice(["/file1", "/file1", "/file2", "/same", "/chunks", "/"]).unwrap();
            let mut request = format!("{method} {path}").into_bytes();
            request.extend((rng.u8(..4) == 0).then(|| rng.u8(b' '..=0x80)));
            request.extend(format!(" HTTP/1.1\r\nHost: h\r\n{end}").bytes());
            if rng.u8(..8) == 0 {
                spoil(&mut request, &mut rng);
            }
            bytes.extend(request);
        }
        let pieces = cut_at_random(&bytes, &mut rng);
        let [ours, hypers] = both_ways(&pieces).await;
        assert!(ours == hypers, "seed {seed}:\n{ours:.2000}\n---\n{hypers:.2000}");
        followed += direct_echo(&pieces).await.followed.load(Relaxed);
    }
    assert!(followed > 500, "only {followed} followed a precedent");
}

#[tokio::test(start_paused = true)]
async fn a_precedent_outlasts_other_requests_but_takes_no_long_head() {
    let request = |line: &str| format!("{line} HTTP/1.1\r\nHost: h\r\n\r\n");
    let long = format!("GET /{}", "a".repeat(16 << 10));
    let lines = ["GET /file1", "PUT /", "GET /", "GET /same", "GET /file1?a", "GET /file0", &long];
    let echo = direct_echo(&at_once(&lines.map(request).concat())).await;
    assert_eq!([echo.requests, echo.followed].map(|count| count.load(Relaxed)), [6, 2]);
}

#[tokio::test(start_paused = true)]
async fn each_method_has_its_precedent_and_the_body_is_part_of_it() {
    let request = |(line, body): (&str, &str)| {
        format!("{line} HTTP/1.1\r\nContent-Length: {}\r\n\r\n{body}", body.len())
    };
    let (get, find) = (("GET /file1", ""), |body| ("PROPFIND /chunks", body));
    let text = [get, find("ab"), get, find("ab"), find("ac"), get].map(request).concat();
    assert_eq!(direct_echo(&at_once(&text)).await.followed.load(Relaxed), 3);
    let [ours, hypers] = both_ways(&at_once(&text)).await;
    assert_eq!(ours, hypers);
}

#[tokio::test(start_paused = true)]
async fn a_request_is_considered_once_even_if_its_body_comes_later() {
    for (header, followed) in [("A:", 3), ("B:", 0)] {
        let head = format!("PROPFIND /chunks HTTP/1.1\r\n{header}\r\nContent-Length: 2\r\n\r\n");
        let pieces = [(Duration::from_secs(9), head.as_bytes()), (Duration::from_millis(1), b"ab")];
        let echo = direct_echo(&pieces.repeat(4)).await;
        assert_eq!([echo.considered, echo.followed].map(|it| it.load(Relaxed)), [1, followed]);
    }
}

#[tokio::test(start_paused = true)]
async fn only_requests_beyond_doubt_take_the_direct_way() {
    let long = format!("A: {}", "a".repeat(16 << 10));
    let many = ["A: a"; 33].join("\r\n");
    for (header, count) in [
        ("Connection: keep-alive", 3),
        ("Content-Length: 0", 3),
        ("Content-Length: 0\r\nContent-Length: 0", 1),
        ("Content-Length: +0", 1),
        ("Content-Length: 0, 0", 1),
        ("Content-Length:", 1),
        ("Content-Length: 18446744073709551616", 1),
        ("Transfer-Encoding: identity", 1),
        ("Connection: keep-alive, close", 1),
        ("Expect: 100-continue", 1),
        ("Upgrade: h2c", 1),
        (&long, 1),
        (&many, 1),
    ] {
        let usual = "GET / HTTP/1.1\r\n\r\n";
        let text = format!("{usual}PUT / HTTP/1.1\r\n{header}\r\n\r\n{usual}");
        assert_eq!(direct_answers(&at_once(&text)).await, count, "{header:.50}");
        let [ours, hypers] = both_ways(&at_once(&text)).await;
        assert_eq!(ours, hypers);
    }
    for (millis, count) in [(19, 1), (21, 0)] {
        let head = at_once("PUT / HTTP/1.1\r\nContent-Length: 4\r\n\r\n")[0];
        assert_eq!(direct_answers(&[head, (Duration::from_millis(millis), b"body")]).await, count);
    }
}

#[tokio::test(start_paused = true)]
async fn no_header_lasts_into_the_next_request() {
    let variants =
        ["A: 1\r\nB: 2", "a: 1\r\nB: 2", "A: 1\r\nB: 3", "A: 1\r\nC: 2", "A: 1", "A: 1\r\nA: 2"];
    let request = |headers| format!("GET /file1 HTTP/1.1\r\n{headers}\r\n\r\n");
    let pairs =
        variants.iter().flat_map(|one| variants.map(|other| request(*one) + &request(other)));
    let text: String = pairs.collect();
    assert_eq!(direct_answers(&at_once(&text)).await, 72);
    let [ours, hypers] = both_ways(&at_once(&text)).await;
    assert_eq!(ours, hypers);
}

#[tokio::test]
async fn pipelined_requests_take_a_turn_each() {
    let (echo, (_stop, stopping)) = (Echo::default(), watch::channel(()));
    let (mut client, stream) = tokio::io::duplex(1 << 20);
    client.write_all("GET /file1 HTTP/1.1\r\n\r\n".repeat(3).as_bytes()).await.unwrap();
    let mut serving = std::pin::pin!(direct::serve(stream, &echo, &stopping));
    for turn in 1..=3 {
        assert!(serving.as_mut().now_or_never().is_none());
        assert_eq!(echo.requests.load(Relaxed), turn);
    }
}

#[tokio::test(start_paused = true)]
async fn http2_begins_only_a_connection() {
    let preface = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
    for (before, is_http2) in [("", true), ("GET /none HTTP/1.1\r\n\r\n", false)] {
        for answers in both_ways(&at_once(&format!("{before}{preface}"))).await {
            assert_eq!(answers.contains('\0'), is_http2, "{answers:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_that_goes_wrong_ends_the_connection() {
    for (path, end) in [("short", "\nxxxxxxx"), ("long", "\nxxxx"), ("broken", "\n4\r\nxxxx\r\n")] {
        let text = format!("GET /{path} HTTP/1.1\r\n\r\nGET / HTTP/1.1\r\n\r\n");
        let [ours, _] = both_ways(&at_once(&text)).await;
        assert_eq!(ours.matches("HTTP/1.1").count(), 1, "{ours}");
        assert!(ours.ends_with(end), "{ours}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_ends_an_idle_connection_and_lets_an_answer_finish() {
    let (second, usual) = (Duration::from_secs(1), "GET /chunks HTTP/1.1\r\n\r\n");
    for (stop_after, count) in [(second / 2, 1), (second * 3, 2), (second * 9, 2)] {
        let (stop, stopping) = watch::channel(());
        let pieces = [at_once(usual)[0], (second * 3 - second / 4, usual.as_bytes())];
        let late = [pieces[0], pieces[1], (second * 60, usual.as_bytes())];
        let answers = exchange(&late, async |stream| {
            let stop = tokio::time::sleep(stop_after).map(|()| stop.send(()));
            tokio::join!(serve(stream, Echo::default(), &stopping), stop)
        });
        let answers = answers.await;
        let counts = ["HTTP/1.1 207", "\r\n0\r\n\r\n"].map(|part| answers.matches(part).count());
        assert_eq!(counts, [count; 2], "after {stop_after:?}");
    }
}
