use crate::support::{Server, assert_contains, ourdav};

const EXAMPLE: &str = include_str!("../../docs/ourdav.toml");

#[test]
fn the_example_loads_however_notepad_saves_it() {
    let plain = EXAMPLE.replace("self_signed = true", "self_signed = false");
    let windows = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
    for bytes in [
        plain.into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.into_bytes(),
    ] {
        let server = Server::configured("");
        server.write("ourdav.toml", bytes);
        server.write("ann.password", "pass:one\n");
        server.write("bob.password", "\u{feff}second\r\n");
        std::fs::create_dir(server.path("media")).unwrap();
        let server = server.started();
        server.ann().make(&["/taxes/", "/public/", "/public/f"]);
        assert_eq!(server.bob().list("/", "1"), ["/home/", "/media/", "/public/"]);
        server.anonymous().holds("/public/f", "/public/f");
        assert_eq!(
            server.json(&["stats", "db:store"])["retention"],
            "90d; a snapshot every 1d, 14 kept"
        );
    }
}

#[test]
fn errors_give_the_line_and_the_cause() {
    for (settings, expected) in [
        (&b"\nread_onyl = true"[..], "line 2: unknown key `read_onyl`; did you mean `read_only`?"),
        (
            b"[[mounts]]\npath = '/a'\nstor = 'x'",
            "line 3: unknown key `stor`; did you mean `store`?",
        ),
        (b"[limits]\nmax_upload = '5 lots'", "line 2: \"5 lots\" is not a size"),
        (b"[history]\nkeep = 30", "line 2: \"30\" is not a length of time"),
        (b"listen = ['here']", "line 1: \"here\" is not like"),
        (b"[users.ann]\npassword = hunter2", "line 2: "),
        (b"[users]\nann = 'hunter2'", "line 2: expected a table, not this string"),
        (b"users = 'ann:a, expected hunter2'", "line 1: expected a table, not this string"),
        (b"mounts = 'postgres://u:hunter2@h'", "line 1: expected a list, not this string"),
        (b"[users.ann]\npassword_hash = 2", "line 2: expected a string, not this integer"),
        (b"[users.ann]\npassword = 'hunter2\xe9'", "line 2: the text is not valid UTF-8"),
        (b"[users.ann]\npassword_hash = 'hunter2'", "line 2: not a whole"),
        (b"[users.ann]\nquota = '1GB'", "line 1: a user's quota is that of their home"),
        (
            b"[groups]\nstaff = []\n[[rules]]\npath = '/'\nread = '@staf'",
            "line 4: unknown group `staf`; did you mean `staff`?",
        ),
        (b"[groups]\nkids = []\n[[rules]]\npath = '/'\nnone = 'kids'", "write `@kids`"),
        (b"[tls]\ncert = 'a'", "--tls-key"),
    ] {
        let server = Server::configured("");
        server.write("ourdav.toml", settings);
        let (code, output) = server.command(&["serve", "--config", "ourdav.toml"], "");
        assert_contains(&output, expected);
        assert!(code == Some(2) && !output.contains("hunter2"), "{code:?} {output}");
    }
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let settings = "prefix = '/file'\nread_only = true\n[limits]\nmax_upload = 3\n[users.ann]\npassword = 'file'";
    let mut server = Server::configured(settings);
    server.arguments.extend(["--prefix", "/flag"].map(String::from));
    server.write("users", "ann:variable\n");
    let mut command = ourdav(server.home());
    command.envs([
        ("OURDAV_PREFIX", "/variable"),
        ("OURDAV_READ_ONLY", "false"),
        ("OURDAV_USER_FILE", "users"),
        ("OURDAV_PORT", "1"),
    ]);
    server.start_as(command);
    assert_ne!(server.port, 1);
    let dav = server.anonymous().login("ann", "variable");
    dav.put("/flag/f", "123").expect(201);
    dav.put("/flag/f", "1234").refused(413, "at most 3 bytes");
    dav.request("PUT", "/flag/f").chunked(&["12", "34"]).expect(413);
}

#[test]
fn a_reload_drops_no_transfer_and_a_bad_one_changes_nothing() {
    let users = "store = 'db:store'\n[users.ann]\npassword = 'pass:one'\n";
    let server =
        Server::configured(&format!("{users}[[mounts]]\npath = '/old'\nstore = 'root'")).started();
    let upload = server.ann().put("/old/f", "whole").admitted();
    let rest = "[users.bob]\npassword = 'second'\n[[rules]]\npath = '/'\nread = '*'\n[[mounts]]\npath = '/new'\nstore";
    server.reload(&format!("{users}{rest} = 'root'"));
    assert_eq!(upload.finish().status, 201);
    for bad in ["nonsense", &format!("{users}{rest} = 'missing'")] {
        server.reload(bad);
        server.bob().holds("/new/f", "whole");
        server.ann().put("/f", "").expect(403);
        assert_eq!(server.ann().list("/", "1"), ["/new/"]);
    }
    assert_eq!(server.log().matches("the old settings stay").count(), 2);
}
